import { setTimeout as delay } from 'node:timers/promises';
import { formatTime, now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import { newId } from '../../core/ids.js';
import type { Logger } from '../../core/logger.js';
import { type CaptureJob, type Job, type JobSender, MAX_DECISIONS_PER_JOB } from '../../queue/job.js';
import type { Drops } from '../../recorder/drops.js';
import { sealBuffer } from '../../vault/seal.js';
import type { ClassKey } from '../routes.js';

export const MAX_OUTBOX_BYTES = 16 * 1024 * 1024;
export const BATCH_BYTES = 1024 * 1024;
/** A batch waits this long after a quiet spell, and otherwise until a second after the last. */
const FIRST_BATCH_MS = 25;
export const BATCH_MS = 1000;

interface Batch {
  /** Evidence shares a batch only with that of the same workload and data class. */
  readonly key: string;
  readonly classKey: ClassKey | undefined;
  readonly workload: string | undefined;
  readonly follows: string | undefined;
  readonly decisions: string[];
  readonly lines: string[];
  bytes: number;
}

export interface OutboxSettings {
  readonly sender: JobSender;
  readonly recipient: string;
  readonly drops: Drops;
  readonly logger: Logger;
}

/** Sends jobs without ever making a request wait. Evidence is batched and sealed first; what does not fit is counted. */
export class Outbox {
  readonly #settings: OutboxSettings;
  readonly #open = new Map<string, Batch>();
  readonly #sending = new Set<Promise<void>>();
  #sealing: Promise<void> = Promise.resolve();
  #bytes = 0;
  #timer: NodeJS.Timeout | undefined;
  #lastFlush = Number.NEGATIVE_INFINITY;
  #lastWarning = Number.NEGATIVE_INFINITY;

  constructor(settings: OutboxSettings) {
    this.#settings = settings;
  }

  sendCapture(job: CaptureJob): void {
    this.#track(this.#send(() => job, 'capture jobs', 1));
  }

  /** `describe` is not called for evidence that is shed. That of a capture job goes alone, and has room of its own. */
  addEvidence(
    decision: string,
    workload: string | undefined,
    classKey: ClassKey | undefined,
    follows: string | undefined,
    describe: () => string,
  ): void {
    if (this.#bytes >= MAX_OUTBOX_BYTES * (follows ? 2 : 1)) {
      this.#settings.drops.count('targeted captures');
      return;
    }
    const line = describe();
    const bytes = Buffer.byteLength(line);
    const key = `${workload ?? ''} ${classKey?.name ?? ''}`;
    const batch = (!follows && this.#open.get(key)) || {
      key,
      classKey,
      workload,
      follows,
      decisions: [],
      lines: [],
      bytes: 0,
    };
    batch.decisions.push(decision);
    batch.lines.push(line);
    batch.bytes += bytes;
    this.#bytes += bytes;
    if (follows || batch.bytes >= BATCH_BYTES || batch.decisions.length === MAX_DECISIONS_PER_JOB) {
      this.#seal(batch);
      return;
    }
    this.#open.set(key, batch);
    this.#timer ??= setTimeout(
      () => this.#flush(),
      Math.max(FIRST_BATCH_MS, this.#lastFlush + BATCH_MS - performance.now()),
    );
  }

  async close(): Promise<void> {
    this.#flush();
    await Promise.all(this.#sending);
  }

  #flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#lastFlush = performance.now();
    for (const batch of [...this.#open.values()]) this.#seal(batch);
  }

  /** Batches are sealed one at a time, which bounds their share of the processor. */
  #seal(batch: Batch): void {
    const { key, classKey, workload, follows, decisions, lines } = batch;
    const { recipient } = classKey ?? this.#settings;
    if (!follows) this.#open.delete(key);
    const makeJob = async (): Promise<Job> => {
      const { sealed, ...digest } = await sealBuffer(Buffer.from(`${lines.join('\n')}\n`), recipient);
      const created = formatTime(now());
      return {
        v: 1,
        kind: 'evidence',
        id: newId(now()),
        created,
        workload,
        class: classKey?.name,
        follows,
        decisions,
        ...digest,
        sealed: sealed.toString('base64'),
      };
    };
    const send = async (): Promise<void> => {
      await this.#send(makeJob, 'targeted captures', decisions.length);
      this.#bytes -= batch.bytes;
    };
    if (!follows) this.#sealing = this.#sealing.then(send);
    // Sealing takes the processor for milliseconds, just when the worker needs it to freeze the workload.
    this.#track(follows ? delay(FIRST_BATCH_MS).then(send) : this.#sealing);
  }

  async #send(make: () => Job | Promise<Job>, what: string, count: number): Promise<void> {
    try {
      const job = make();
      await this.#settings.sender.send(job instanceof Promise ? await job : job);
    } catch (error) {
      this.#settings.drops.count(what, count);
      if (performance.now() - this.#lastWarning < 60_000) return;
      this.#lastWarning = performance.now();
      this.#settings.logger.error(`${what} are being dropped: ${messageOf(error)}`);
    }
  }

  #track(sending: Promise<void>): void {
    this.#sending.add(sending);
    void sending.then(() => this.#sending.delete(sending));
  }
}
