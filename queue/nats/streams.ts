import {
  AckPolicy,
  type Consumer,
  DiscardPolicy,
  JetStreamApiCodes,
  JetStreamApiError,
  type JsMsg,
  RetentionPolicy,
  type StreamConfig,
} from '@nats-io/jetstream';
import { nanos } from '@nats-io/transport-node';
import { within } from '../../core/clock.js';
import { MAX_SPOOLED_JOBS } from '../spool-sender.js';
import { type Link, REQUEST_MS, type Stop, type Wire } from './link.js';
import type { StreamKind } from './names.js';

/** Longer than the longest revocation. */
const NOTICE_MS = 31 * 86_400_000;
const NOTICE_BYTES = 256 * 1024 * 1024;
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
  const bounded = { discard: DiscardPolicy.New, max_bytes: maxBytes };
  if (kind === 'notices') return { ...bounded, max_msgs_per_subject: 1, max_age: nanos(NOTICE_MS) };
  const queue = { ...bounded, retention: RetentionPolicy.Workqueue };
  return kind === 'logs' ? queue : { ...queue, max_msgs_per_subject: MAX_SPOOLED_JOBS, discard_new_per_subject: true };
}

/** Makes a stream that is missing. One that is there keeps its settings, which an operator may have changed. */
export async function ensureStream(link: Link, wire: Wire, kind: StreamKind, maxBytes = NOTICE_BYTES): Promise<void> {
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
  /**
   * No message is given before an earlier one that is still in the queue. Where `take` fails, it aborts `reading`, and
   * does nothing with that reading's later messages. The next begins at the queue's start.
   */
  readonly inOrder?: boolean;
  /** Called in the order of arrival. It acknowledges the message, or leaves it to come again. */
  take(message: JsMsg, reading: AbortController): Promise<void>;
}

async function consumerFor(
  link: Link,
  wire: Wire,
  { kind, consumer, subject, maxBytes, inOrder }: Reading,
): Promise<Consumer> {
  const [stream, { consumers }] = [link.names.stream(kind), wire.manager];
  await ensureStream(link, wire, kind, maxBytes);
  // What an earlier reading left unacknowledged would come seconds later, behind newer messages. The queue keeps it.
  if (inOrder) await consumers.delete(stream, consumer).catch(unlessAbsent);
  const info =
    (await consumers.info(stream, consumer).catch(unlessAbsent)) ??
    (await consumers.add(stream, {
      durable_name: consumer,
      filter_subject: subject,
      ack_policy: AckPolicy.Explicit,
      ack_wait: nanos(ACK_WAIT_MS),
      max_ack_pending: MAX_UNACKNOWLEDGED,
    }));
  return wire.js.consumers.getConsumerFromInfo(info);
}

/** Reads a queue through a durable consumer, and makes both where they are missing. Stopping waits for what is under way. */
export function readQueue(link: Link, settings: Reading): Stop {
  const { kind, atOnce, inOrder, take } = settings;
  const what = `the stream ${link.names.stream(kind)} is not being read`;
  const underWay = new Set<Promise<void>>();
  const begin = (message: JsMsg, reading: AbortController): void => {
    const working = setInterval(() => link.wire && message.working(), ACK_WAIT_MS / 3);
    const taking = take(message, reading)
      .catch((error: unknown) => link.complain(what, error))
      .finally(() => {
        clearInterval(working);
        underWay.delete(taking);
      });
    underWay.add(taking);
  };
  const stop = link.keep(what, async (wire) => {
    if (inOrder) await Promise.all(underWay);
    const [source, reading] = [await consumerFor(link, wire, settings), new AbortController()];
    const isOver = (): boolean => wire.signal.aborted || reading.signal.aborted;
    let [delivered, end] = [0, (): void => {}];
    for (const signal of [wire.signal, reading.signal]) signal.addEventListener('abort', () => end());
    while (!isOver()) {
      while (underWay.size >= atOnce) await Promise.race(underWay);
      if (isOver()) return;
      const messages = await source.fetch({ max_messages: atOnce - underWay.size, expires: FETCH_MS });
      end = () => void messages.stop();
      if (isOver()) end();
      for await (const message of messages) {
        if (inOrder && message.info.deliverySequence !== ++delivered) return end();
        begin(message, reading);
      }
    }
  });
  return async () => {
    await stop();
    await Promise.all(underWay);
    // The client never gives up on a server that has fallen silent.
    if (link.wire)
      await within(
        REQUEST_MS,
        link.wire.nats.flush().catch(() => {}),
      );
  };
}
