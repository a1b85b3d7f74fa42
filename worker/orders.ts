// Operators' commands reach the worker over a socket that only its own user can open.
import { join } from 'node:path';
import { CustosError, type ErrorCode, messageOf } from '../core/errors.js';
import type { Identified } from '../recorder/entries/common.js';
import type { IncidentSummary } from '../recorder/incidents.js';
import type { Restraint, Resumed } from './containment/undo.js';
import { runFolder } from './guard/protocol.js';
import { answer, dial } from './host/channel.js';
import type { Named, Order } from './triggers/operator.js';

export interface Revocation {
  readonly identity: Identified;
  readonly forMs?: number | undefined;
  readonly operator: string;
}

/** All that an operator can ask of a worker. */
export interface Orders {
  contain(order: Order): Promise<IncidentSummary>;
  resume(order: Named): Promise<Resumed[]>;
  revoke(order: Revocation): Promise<Restraint[]>;
  lift(order: Revocation): Promise<Restraint[]>;
  restraints(order: object): Promise<Restraint[]>;
}

export type Kind = keyof Orders;
export type ArgumentOf<K extends Kind> = Parameters<Orders[K]>[0];
export type ResultOf<K extends Kind> = Awaited<ReturnType<Orders[K]>>;

/** The order is nested, so that a worker of an earlier release cannot mistake another kind for `contain`. */
type Message = { readonly kind: Kind; readonly order: unknown } | Order;
type Outcome =
  | { readonly incident: unknown }
  | { readonly result: unknown }
  | { readonly code: ErrorCode; readonly message: string };

const orderSocket = (dataDir: string): string => join(runFolder(dataDir), 'worker.sock');

/** Gives the way to stop. */
export function takeOrders(dataDir: string, orders: Orders): Promise<() => void> {
  const carryOut = async (message: Message): Promise<Outcome> =>
    'kind' in message
      ? { result: await orders[message.kind](message.order as never) }
      : { incident: await orders.contain(message) };
  return answer<Message, Outcome>(orderSocket(dataDir), (channel) =>
    channel.listen((message) =>
      carryOut(message)
        .catch(
          (error: unknown): Outcome => ({
            code: error instanceof CustosError ? error.code : 'PROCESS_FAILED',
            message: messageOf(error),
          }),
        )
        .then((outcome) => channel.send(outcome))
        .finally(() => channel.close()),
    ),
  );
}

/** Gives an order to the running worker. Undefined if none can be reached. */
export async function sendOrder<K extends Kind>(
  dataDir: string,
  kind: K,
  order: ArgumentOf<K>,
): Promise<ResultOf<K> | undefined> {
  const channel = await dial<Outcome, Message>(orderSocket(dataDir));
  if (!channel) return undefined;
  channel.send(kind === 'contain' ? (order as Order) : { kind, order });
  const outcome = await Promise.race([new Promise<Outcome>((resolve) => channel.listen(resolve)), channel.closed]);
  channel.close();
  if (!outcome)
    throw new CustosError(
      'PROCESS_FAILED',
      'The worker stopped before it had finished. Its guard ends any hold: start the worker, then see "custos incidents".',
    );
  if ('code' in outcome) throw new CustosError(outcome.code, outcome.message);
  return ('result' in outcome ? outcome.result : outcome.incident) as ResultOf<K>;
}
