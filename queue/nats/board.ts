// Notices: one subject for each thing that a process has to say, of which the stream keeps the latest.
import { constants, gunzipSync, gzipSync } from 'node:zlib';
import type { z } from 'zod';
import { now, within } from '../../core/clock.js';
import { type Link, pause, REQUEST_MS, RETRY_MS, type Wire } from './link.js';
import { writerIn } from './names.js';
import { ensureStream } from './streams.js';

const MAX_NOTICE_BYTES = 8 * 1024 * 1024;
/** Catches what a subscription misses. */
const CATCH_UP_MS = 30_000;

export interface Notice<T> {
  /** The writer that it is from, or for. */
  readonly writer: string;
  /** When it was posted, by its author's clock. */
  readonly at: number;
  readonly value: T;
}

/** It names its subject and is compressed, so nothing that a server can be made to send to a subject passes for one. */
export function pack(subject: string, value: unknown): Buffer {
  return gzipSync(JSON.stringify({ subject, at: now(), value }), { level: constants.Z_BEST_SPEED });
}

export function unpack<T>(subject: string, data: Uint8Array, schema: z.ZodType<T>): Notice<T> | undefined {
  try {
    const notice = JSON.parse(gunzipSync(data, { maxOutputLength: MAX_NOTICE_BYTES }).toString());
    if (notice.subject !== subject || typeof notice.at !== 'number') return undefined;
    return { writer: writerIn(subject), at: notice.at, value: schema.parse(notice.value) };
  } catch {
    return undefined;
  }
}

/** Calls `take` with each message on a subject, until the connection or the task ends. */
export async function listen(
  { nats, signal }: Wire,
  filter: string,
  take: (subject: string, data: Uint8Array) => void,
): Promise<void> {
  const subscription = nats.subscribe(filter);
  signal.addEventListener('abort', () => subscription.unsubscribe());
  for await (const { subject, data } of subscription) take(subject, data);
}

/** Posts notices, and keeps posting each until the stream has it. */
export class Poster {
  readonly #link: Link;
  /** What the stream should hold. */
  readonly #standing = new Map<string, Buffer>();
  readonly #unsent = new Map<string, Buffer>();
  readonly #sending = new Map<string, Promise<void>>();

  constructor(link: Link) {
    this.#link = link;
    link.keep('notices cannot be posted', async (wire) => {
      for (const [subject, data] of this.#standing) this.#unsent.set(subject, data);
      for (let isMade = false; !wire.signal.aborted; await pause(RETRY_MS, wire.signal)) {
        // Those who listen get a notice even where no stream takes it.
        for (const subject of this.#unsent.keys()) if (!this.#sending.has(subject)) this.#send(subject);
        if (!isMade || this.#unsent.size > 0) await ensureStream(link, wire, 'notices');
        isMade = true;
      }
    });
  }

  post(subject: string, value: unknown): void {
    const data = pack(subject, value);
    if (this.#standing.has(subject)) this.#standing.set(subject, data);
    this.#unsent.set(subject, data);
    this.#send(subject);
  }

  /** Also posts it again on each connection, and whenever something that is no notice takes its place. */
  uphold(subject: string, value: unknown): void {
    if (!this.#standing.has(subject)) {
      this.#standing.set(subject, Buffer.alloc(0));
      this.#link.keep('notices cannot be watched', (wire) =>
        listen(wire, subject, (_, data) => {
          const own = this.#standing.get(subject) as Buffer;
          if (!own.equals(data)) this.#unsent.set(subject, own);
        }),
      );
    }
    this.post(subject, value);
  }

  /** Whether the stream has all that was posted, after a short wait. */
  async flush(): Promise<boolean> {
    const limit = AbortSignal.timeout(REQUEST_MS);
    while (this.#unsent.size > 0 && !limit.aborted)
      await within(RETRY_MS, Promise.all([...this.#sending.values(), pause(10, limit)]));
    return this.#unsent.size === 0;
  }

  #send(subject: string): void {
    const data = this.#unsent.get(subject) as Buffer;
    const sending = this.#link.wire?.js
      .publish(subject, data)
      .then(
        () => void (this.#unsent.get(subject) === data && this.#unsent.delete(subject)),
        (error: unknown) => this.#link.complain('a notice is not stored yet', error),
      )
      .finally(() => this.#sending.get(subject) === sending && this.#sending.delete(subject));
    if (sending) this.#sending.set(subject, sending);
  }
}

/** The latest notice on one subject. */
export async function readNotice<T>(
  link: Link,
  subject: string,
  schema: z.ZodType<T>,
  wire = link.require(),
): Promise<T | undefined> {
  const stored = await wire.manager.streams.getMessage(link.names.stream('notices'), { last_by_subj: subject });
  return stored ? unpack(subject, stored.data, schema)?.value : undefined;
}

/**
 * Tells of each notice under a filter: at once by subscription, and from the stream what came while no one listened.
 * It needs no consumer on the server. Resolves once the stream has been read to its end for the first time.
 */
export function followBoard<T>(
  link: Link,
  filter: string,
  schema: z.ZodType<T>,
  tell: (notice: Notice<T>) => void,
  /** Told each time that all has been read, with the connection that it was read on. */
  onCurrent: (wire: Wire) => void = () => {},
): Promise<void> {
  const latest = new Map<string, number>();
  const take = (subject: string, data: Uint8Array, isLive: boolean): void => {
    const notice = unpack(subject, data, schema);
    const known = latest.get(subject) ?? 0;
    // A live one is the newest even if its author's clock has been set back.
    if (!notice || notice.at === known || (!isLive && notice.at < known)) return;
    latest.set(subject, notice.at);
    tell(notice);
  };
  link.keep('notices cannot be heard', (wire) => listen(wire, filter, (subject, data) => take(subject, data, true)));
  return new Promise((caughtUp) => {
    link.keep('notices cannot be read', async (wire) => {
      const { manager, signal } = wire;
      for (let seq = 1; !signal.aborted; ) {
        const next = { seq, next_by_subj: filter };
        const stored = await manager.streams.getMessage(link.names.stream('notices'), next).catch((error: unknown) => {
          // Without the stream, nothing has been said yet.
          if ((error as Error).name === 'StreamNotFoundError') return null;
          throw error;
        });
        if (stored) {
          take(stored.subject, stored.data, false);
          seq = stored.seq + 1;
        } else {
          onCurrent(wire);
          caughtUp();
          await pause(CATCH_UP_MS, signal);
        }
      }
    });
  });
}
