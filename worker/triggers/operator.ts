import { join } from 'node:path';
import { formatTime, now } from '../../core/clock.js';
import type { Config } from '../../core/config/load.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { CustosError, type ErrorCode, messageOf } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { clip } from '../../core/text.js';
import { type IncidentSummary, summarize } from '../../recorder/incidents.js';
import { workloadNamed } from '../admission/permissions.js';
import { runFolder } from '../guard/protocol.js';
import { answer, dial } from '../host/channel.js';
import type { Responder } from '../incidents/responder.js';

/** `custos contain`. */
export interface Order {
  readonly workload: string;
  readonly contain: readonly string[];
  readonly operator: string;
}

type Outcome = { readonly incident: IncidentSummary } | { readonly code: ErrorCode; readonly message: string };

const orderSocket = (dataDir: string): string => join(runFolder(dataDir), 'worker.sock');

/** The operator has the worker's own rights, so only an explicit `contain` list limits an order. */
export function checkOrder(config: Config, { workload: name, contain }: Order): WorkloadConfig {
  const workload = workloadNamed(config, name);
  if (!workload)
    throw new CustosError(
      'USAGE',
      `${config.file} has no workload "${name}". ${suggest(name, Object.keys(config.workloads))}`,
    );
  const permitted: readonly string[] | undefined = workload.contain;
  const refused = contain.find((action) => permitted && !permitted.includes(action));
  if (refused)
    throw new CustosError(
      'TARGET_REFUSED',
      `The workload does not permit "${refused}". Add it to workloads.${name}.contain.`,
    );
  return workload;
}

/** Captures, contains, and resolves when the incident has closed. */
export async function carryOut(config: Config, responder: Responder, order: Order): Promise<IncidentSummary> {
  const { incident, closed } = await responder.respond({
    name: order.workload,
    workload: checkOrder(config, order),
    tier: 'full',
    severity: 'critical',
    identity: undefined,
    cause: {
      cause: 'operator',
      detail: clip(order.operator, 256),
      signalled: formatTime(now()),
      contain: order.contain,
    },
  });
  await closed;
  return summarize(incident);
}

/** Takes orders on a socket that only the worker's user can reach. Gives the way to stop. */
export function takeOrders(config: Config, responder: Responder): Promise<() => void> {
  return answer<Order, Outcome>(orderSocket(config.dataDir), (channel) =>
    channel.listen((order) =>
      carryOut(config, responder, order)
        .then(
          (incident) => channel.send({ incident }),
          (error: unknown) =>
            channel.send({
              code: error instanceof CustosError ? error.code : 'PROCESS_FAILED',
              message: messageOf(error),
            }),
        )
        .finally(() => channel.close()),
    ),
  );
}

/** Gives an order to the running worker. Undefined if none can be reached. */
export async function sendOrder(dataDir: string, order: Order): Promise<IncidentSummary | undefined> {
  const channel = await dial<Outcome, Order>(orderSocket(dataDir));
  if (!channel) return undefined;
  channel.send(order);
  const outcome = await Promise.race([new Promise<Outcome>((resolve) => channel.listen(resolve)), channel.closed]);
  channel.close();
  if (!outcome)
    throw new CustosError(
      'PROCESS_FAILED',
      'The worker stopped before it had finished. Its guard ends the hold: start the worker, then see "custos incidents".',
    );
  if ('code' in outcome) throw new CustosError(outcome.code, outcome.message);
  return outcome.incident;
}
