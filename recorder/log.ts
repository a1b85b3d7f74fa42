import { formatTime, now } from '../core/clock.js';
import { CustosError, messageOf } from '../core/errors.js';
import type { Lock } from '../core/lock.js';
import type { Logger } from '../core/logger.js';
import { Checkpointer } from './checkpointer.js';
import { encodeRecord, recordId, type Stamp } from './encode.js';
import type { CommonEntry } from './entries/common.js';
import type { Signer } from './keys.js';
import type { Recovered } from './recover.js';
import { SegmentWriter } from './segment-writer.js';
import type { Chain } from './verify/chain.js';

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
  readonly time: string;
  readonly resolve: (stamp: Stamp) => void;
  readonly reject: (error: unknown) => void;
}

interface Accepted {
  readonly resolve: () => void;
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
      if (this.#waiting.push({ entry, time: formatTime(now()), resolve, reject }) === 1) {
        setImmediate(() => this.#write());
      }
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
    const chain = this.#chain.copy();
    const accepted: Accepted[] = [];
    let [text, line, before] = ['', '', chain];
    for (const waiting of this.#waiting.splice(0)) {
      const stamp = { id: recordId(this.#settings.writer, chain.size), seq: chain.size, time: waiting.time };
      try {
        line = encodeRecord(waiting.entry, stamp, chain);
      } catch (error) {
        waiting.reject(error);
        continue;
      }
      before = chain.copy();
      chain.push(line);
      text += `${line}\n`;
      accepted.push({ resolve: () => waiting.resolve(stamp), reject: waiting.reject });
    }
    if (accepted.length === 0) return;
    try {
      this.#segments.write(Buffer.from(text));
    } catch (error) {
      this.#fail(accepted, error);
      return;
    }
    const { segment, offset } = this.#segments.end;
    const position = { segment, offset: offset - Buffer.byteLength(line) - 1 };
    this.#chain = chain;
    this.#acknowledge(accepted);
    this.#checkpointer.grewTo(chain, { before, position });
  }

  #acknowledge(accepted: Accepted[]): void {
    if (this.#failing) this.#settings.logger.info('the log can be written again');
    this.#failing = false;
    const resolveAll = (): void => {
      for (const record of accepted) record.resolve();
    };
    if (this.#settings.durability === 'written') resolveAll();
    else this.sync().then(resolveAll, (error) => this.#fail(accepted, error));
  }

  #fail(batch: Pick<Waiting, 'reject'>[], cause: unknown): void {
    const error = this.#unwritable(messageOf(cause));
    if (!this.#failing) this.#settings.logger.error(error.message);
    this.#failing = true;
    for (const waiting of batch) waiting.reject(error);
  }

  /** Records wait in memory for the one flush that closes the old segment. */
  async #rotate(): Promise<void> {
    this.#rotating = true;
    try {
      await this.#segments.rotate(this.#chain.size);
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
