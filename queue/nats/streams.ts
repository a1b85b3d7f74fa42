import {
  AckPolicy,
  DiscardPolicy,
  JetStreamApiCodes,
  JetStreamApiError,
  type JsMsg,
  RetentionPolicy,
  type StreamConfig,
} from '@nats-io/jetstream';
import { nanos } from '@nats-io/transport-node';
import { MAX_SPOOLED_JOBS } from '../spool-sender.js';
import type { Link, Stop, Wire } from './link.js';
import type { StreamKind } from './names.js';

/** Longer than the longest revocation. */
const NOTICE_MS = 31 * 86_400_000;
export const ACK_WAIT_MS = 5000;
const FETCH_MS = 4000;
const MAX_UNACKNOWLEDGED = 2000;

export function replicasFor({ config }: Link, { nats }: Wire): number {
  return config.replicas ?? (nats.info?.cluster ? 3 : 1);
}

function unlessAbsent(error: unknown): undefined {
  const absent: number[] = [JetStreamApiCodes.StreamNotFound, JetStreamApiCodes.ConsumerNotFound];
  if (error instanceof JetStreamApiError && absent.includes(error.code)) return undefined;
  throw error;
}

/** A full queue refuses the new, which then waits on its sender's disk. */
function limitsOf(kind: StreamKind, maxBytes: number): Partial<StreamConfig> {
  if (kind === 'notices') return { max_msgs_per_subject: 1, max_age: nanos(NOTICE_MS) };
  const queue = { retention: RetentionPolicy.Workqueue, discard: DiscardPolicy.New, max_bytes: maxBytes };
  return kind === 'logs' ? queue : { ...queue, max_msgs_per_subject: MAX_SPOOLED_JOBS, discard_new_per_subject: true };
}

/** Makes a stream that is missing. One that is there keeps its settings, which an operator may have changed. */
export async function ensureStream(link: Link, wire: Wire, kind: StreamKind, maxBytes = 0): Promise<void> {
  const name = link.names.stream(kind);
  if (await wire.manager.streams.info(name).catch(unlessAbsent)) return;
  await wire.manager.streams.add({
    name,
    subjects: [link.names.all(kind)],
    num_replicas: replicasFor(link, wire),
    ...limitsOf(kind, maxBytes),
  });
}

export interface Reading {
  readonly kind: Exclude<StreamKind, 'notices'>;
  readonly consumer: string;
  readonly subject: string;
  readonly maxBytes: number;
  /** How many messages may be under way. */
  readonly atOnce: number;
  /** Called in the order of arrival. It acknowledges the message, or leaves it to come again. */
  take(message: JsMsg): Promise<void>;
}

/** Reads a queue through a durable consumer, and makes both where they are missing. Stopping waits for what is under way. */
export function readQueue(link: Link, { kind, consumer, subject, maxBytes, atOnce, take }: Reading): Stop {
  const [stream, what] = [link.names.stream(kind), `the ${kind} in NATS are not being taken`];
  const underWay = new Set<Promise<void>>();
  const begin = (message: JsMsg): void => {
    const working = setInterval(() => link.wire && message.working(), ACK_WAIT_MS / 3);
    const taking = take(message)
      .catch((error: unknown) => link.complain(what, error))
      .finally(() => {
        clearInterval(working);
        underWay.delete(taking);
      });
    underWay.add(taking);
  };
  const stop = link.keep(what, async (wire) => {
    const { manager, js, signal } = wire;
    await ensureStream(link, wire, kind, maxBytes);
    const info =
      (await manager.consumers.info(stream, consumer).catch(unlessAbsent)) ??
      (await manager.consumers.add(stream, {
        durable_name: consumer,
        filter_subject: subject,
        ack_policy: AckPolicy.Explicit,
        ack_wait: nanos(ACK_WAIT_MS),
        max_ack_pending: MAX_UNACKNOWLEDGED,
      }));
    const source = js.consumers.getConsumerFromInfo(info);
    while (!signal.aborted) {
      while (underWay.size >= atOnce) await Promise.race(underWay);
      if (signal.aborted) return;
      const messages = await source.fetch({ max_messages: atOnce - underWay.size, expires: FETCH_MS });
      const end = (): void => void messages.stop();
      signal.addEventListener('abort', end);
      if (signal.aborted) end();
      try {
        for await (const message of messages) begin(message);
      } finally {
        signal.removeEventListener('abort', end);
      }
    }
  });
  return async () => {
    await stop();
    await Promise.all(underWay);
    await link.wire?.nats.flush().catch(() => {});
  };
}
