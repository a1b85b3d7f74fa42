import { formatTime, now } from '../core/clock.js';
import { CustosError, messageOf } from '../core/errors.js';
import type { Lock } from '../core/lock.js';
import type { Logger } from '../core/logger.js';
import { Batch } from './batch.js';
import { Checkpointer } from './checkpointer.js';
import { recordId, type Stamp } from './encode.js';
import type { CommonEntry } from './entries/common.js';
import type { Signer } from './keys.js';
import type { Recovered } from './recover.js';
import { SegmentWriter } from './segment-writer.js';
import { SummaryDraft } from './summaries.js';
import { Chain } from './verify/chain.js';

/** Records that may wait for a stalled disk before more are refused. */
export const MAX_WAITING_RECORDS = 100_000;

/** What the rest of Custos needs of a log. */
export interface Recorder<Entry> {
  /** Resolves once the record is with the operating system or, in a `synced` log, on the disk. */
  append(entry: Entry): Promise<Stamp>;
}

export interface LogSettings {
  readonly folder: string;
  readonly writer: string;
  readonly durability: 'written' | 'synced';
  readonly segmentBytes: number;
  /** For a process whose work must go on without records. Its `start` is written when there is room. */
  readonly startsWhenFull?: boolean;
  readonly logger: Logger;
}

interface Waiting {
  readonly entry: { readonly type: string };
  /** Its place in the log is filled in when it is written. */
  readonly stamp: { -readonly [Key in keyof Stamp]: Stamp[Key] };
  readonly resolve: (stamp: Stamp) => void;
  readonly reject: (error: unknown) => void;
}

/** The one writer of a log. `openLog` makes it. */
export class Log<Entry extends { readonly type: string }> implements Recorder<Entry> {
  readonly #settings: LogSettings;
  readonly #lock: Lock;
  readonly #segments: SegmentWriter;
  readonly #checkpointer: Checkpointer;
  /** Holds only what has been written, so a failed write leaves no gap in it. */
  #chain: Chain;
  readonly #batch = new Batch();
  /** Of the open segment, if this process began it. */
  #summary: SummaryDraft | undefined;
  #waiting: Waiting[] = [];
  #rotating = false;
  #closed = false;
  #failing = false;
  #closeBefore = 0;
  /** Stops what works on the log in the background. */
  beforeClose: () => Promise<void> = async () => {};

  constructor(settings: LogSettings, signer: Signer, lock: Lock, recovered: Recovered) {
    this.#settings = settings;
    this.#lock = lock;
    this.#chain = recovered.chain;
    if (recovered.segment === this.size) this.#summary = new SummaryDraft(this.size);
    this.#segments = new SegmentWriter(settings.folder, recovered.segment, settings.logger);
    this.#checkpointer = new Checkpointer({ ...settings, signer, signed: recovered.signed, sync: () => this.sync() });
  }

  get size(): number {
    return this.#chain.size;
  }

  /** False from a failed write until the next one that succeeds. */
  get writable(): boolean {
    return !this.#failing && !this.#closed;
  }

  append(entry: Entry | CommonEntry): Promise<Stamp> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw this.#unwritable('it is closed');
      if (this.#waiting.length >= MAX_WAITING_RECORDS) throw this.#unwritable('the disk is not keeping up');
      const stamp = { id: '', seq: 0, time: formatTime(now()) };
      if (this.#waiting.push({ entry, stamp, resolve, reject }) === 1) setImmediate(() => this.#write());
    });
  }

  /** Resolves once all that has been written is on the disk. */
  sync(): Promise<void> {
    return this.#segments.sync();
  }

  /** Resolves once all that has been written is on the disk and signed, so that it can no longer be cut off unseen. */
  async checkpoint(): Promise<void> {
    if (!(await this.#checkpointer.signNow())) throw this.#unwritable('a checkpoint cannot be written');
  }

  /** Has the next record begin a new segment, if the open one began before `seq`. */
  closeSegmentBefore(seq: number): void {
    this.#closeBefore = Math.min(seq, this.size);
  }

  /** Resolves once the segments that have closed are compressed and summarized. */
  settled(): Promise<void> {
    return this.#segments.settled();
  }

  /** Writes a `stop` record, signs a last checkpoint and lets go of the log. `lastly` runs just before it lets go. */
  async close(lastly?: () => Promise<void>): Promise<void> {
    await this.beforeClose();
    if (this.#closed) return;
    const stop = this.append({ type: 'stop' });
    this.#closed = true;
    await stop.catch(() => {});
    await this.#checkpointer.close();
    await this.#segments.close();
    try {
      await lastly?.();
    } finally {
      this.#lock.release();
    }
  }

  /** All that was appended in this turn of the event loop goes out in one write. */
  #write(): void {
    if (this.#rotating || this.#waiting.length === 0) return;
    const { end } = this.#segments;
    if (end.offset >= this.#settings.segmentBytes || end.segment < this.#closeBefore) {
      void this.#rotate();
      return;
    }
    const batch = this.#batch;
    const accepted: Waiting[] = [];
    batch.begin(this.#chain.prev);
    for (const waiting of this.#waiting.splice(0)) {
      const { entry, stamp } = waiting;
      stamp.seq = this.size + accepted.length;
      stamp.id = recordId(this.#settings.writer, stamp.seq);
      try {
        batch.add(entry, stamp);
        accepted.push(waiting);
      } catch (error) {
        waiting.reject(error);
      }
    }
    if (accepted.length === 0) return;
    try {
      this.#segments.write(batch.bytes);
    } catch (error) {
      this.#fail(accepted, error);
      return;
    }
    this.#acknowledge(accepted);
    this.#grow(batch);
  }

  /** The checkpointer keeps the chain that it is given, so a new one is made. */
  #grow({ leaves, prev, lastLength }: Batch): void {
    const tree = this.#chain.tree.copy();
    const push = (base64: string): void => {
      const leaf = Buffer.from(base64, 'base64');
      this.#summary?.notice(tree, leaf);
      tree.push(leaf);
    };
    for (let at = 0; at < leaves.length - 1; at++) push(leaves[at] as string);
    const before = new Chain(tree.copy(), leaves.at(-2) ?? this.#chain.prev);
    push(prev);
    this.#chain = new Chain(tree, prev);
    const { segment, offset } = this.#segments.end;
    this.#checkpointer.grewTo(this.#chain, { before, position: { segment, offset: offset - lastLength } });
  }

  #acknowledge(accepted: Waiting[]): void {
    if (this.#failing) this.#settings.logger.info('the log can be written again');
    this.#failing = false;
    const resolveAll = (): void => {
      for (const { resolve, stamp } of accepted) resolve(stamp);
    };
    if (this.#settings.durability === 'written') resolveAll();
    else this.sync().then(resolveAll, (error) => this.#fail(accepted, error));
  }

  #fail(batch: Waiting[], cause: unknown): void {
    const error = this.#unwritable(messageOf(cause));
    if (!this.#failing) this.#settings.logger.error(error.message);
    this.#failing = true;
    for (const waiting of batch) waiting.reject(error);
  }

  /** Records wait in memory for the one flush that closes the old segment. */
  async #rotate(): Promise<void> {
    this.#rotating = true;
    try {
      await this.#segments.rotate(this.size, this.#summary?.finish(this.#chain));
      this.#summary = new SummaryDraft(this.size);
    } catch (error) {
      this.#fail(this.#waiting.splice(0), error);
    }
    this.#rotating = false;
    this.#write();
  }

  #unwritable(reason: string): CustosError {
    return new CustosError('LOG_UNWRITABLE', `${this.#settings.folder}: the log cannot be written: ${reason}.`);
  }
}
