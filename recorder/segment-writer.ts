import {
  closeSync,
  createReadStream,
  existsSync,
  fdatasync,
  fstatSync,
  ftruncateSync,
  openSync,
  statSync,
  writeSync,
} from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { promisify } from 'node:util';
import { createGzip } from 'node:zlib';
import { syncFolder, writeDurably } from '../core/durable.js';
import { messageOf } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { saveSummary, writeSummary } from './summaries.js';
import { listSegments, type Position, segmentName } from './verify/segments.js';
import { type Summary, summaryName } from './verify/summary.js';

export const LOG_FILE_MODE = 0o640;

/** Most of a compressed record is hashes, which no effort shrinks. The default settings take twice as long to save 3%. */
const GZIP = { level: 3, windowBits: 13, chunkSize: 256 * 1024 };
const READ_BYTES = 1024 * 1024;

const MEDDLED = 'something else has removed, replaced or written its open segment; run "custos verify", then restart';

/** Appends to a log's open segment, and compresses and summarizes the closed ones in the background. */
export class SegmentWriter {
  readonly #folder: string;
  readonly #logger: Logger;
  #fd: number;
  #segment: number;
  #size: number;
  /** Bytes of a failed write may lie beyond `#size`. */
  #ragged = false;
  /** The newest segment whose entry in the folder is on the disk. */
  #listedSegment: number | undefined;
  #nextFlush: Promise<void> | undefined;
  #lastFlush: Promise<void> = Promise.resolve();
  /** Records would be lost from here on: the file is no longer the log's, or a flush failed, which a later one would not report. */
  #lost: Error | undefined;
  #compressing: Promise<void> = Promise.resolve();
  #closing = false;

  constructor(folder: string, segment: number, logger: Logger) {
    this.#folder = folder;
    this.#logger = logger;
    this.#segment = segment;
    this.#fd = this.#open(segment);
    this.#size = fstatSync(this.#fd).size;
    const segments = listSegments(folder);
    for (const [index, closed] of segments.entries())
      if (closed < segment) this.#putAway(closed, segments[index + 1] as number);
  }

  get end(): Position {
    return { segment: this.#segment, offset: this.#size };
  }

  /** Hands all of `bytes` to the operating system or, if it throws, none of them. */
  write(bytes: Buffer): void {
    this.#trim();
    const { nlink, size } = fstatSync(this.#fd);
    if (nlink === 0 || size !== this.#size) this.#lost ??= new Error(MEDDLED);
    if (this.#lost) throw this.#lost;
    try {
      for (let done = 0; done < bytes.length; ) done += writeSync(this.#fd, bytes, done);
      this.#size += bytes.length;
    } catch (error) {
      this.#ragged = true;
      this.#trim();
      throw error;
    }
  }

  /** Resolves once all that has been written is on the disk. Callers that overlap share one flush. */
  sync(): Promise<void> {
    this.#nextFlush ??= this.#lastFlush.then(() => {
      this.#nextFlush = undefined;
      return this.#flush();
    });
    const flush = this.#nextFlush;
    this.#lastFlush = flush.catch(() => {});
    return flush;
  }

  /** Begins a new segment, once the old one is on the disk: else a power cut could leave a gap. Write nothing meanwhile. */
  async rotate(firstSeq: number, summary?: Summary): Promise<void> {
    await this.sync();
    this.#trim();
    const fd = this.#open(firstSeq);
    const old = this.#fd;
    // A flush of the old file may have begun since.
    this.#lastFlush = this.#lastFlush.then(() => closeSync(old)).catch(() => {});
    this.#putAway(this.#segment, firstSeq, summary);
    this.#fd = fd;
    this.#segment = firstSeq;
    this.#size = 0;
  }

  settled(): Promise<void> {
    return this.#compressing;
  }

  async close(): Promise<void> {
    this.#closing = true;
    await this.#lastFlush;
    closeSync(this.#fd);
    await this.#compressing;
  }

  async #flush(): Promise<void> {
    const listed = statSync(join(this.#folder, segmentName(this.#segment)), { throwIfNoEntry: false });
    if (listed?.ino !== fstatSync(this.#fd).ino) this.#lost ??= new Error(MEDDLED);
    if (this.#lost) throw this.#lost;
    await promisify(fdatasync)(this.#fd).catch((error: unknown) => {
      this.#lost = new Error(`a flush failed (${messageOf(error)}); check the disk, then restart`);
      throw this.#lost;
    });
    const segment = this.#segment;
    if (this.#listedSegment !== segment) await syncFolder(this.#folder);
    this.#listedSegment = segment;
  }

  #open(segment: number): number {
    return openSync(join(this.#folder, segmentName(segment)), 'a', LOG_FILE_MODE);
  }

  #trim(): void {
    if (this.#ragged) ftruncateSync(this.#fd, this.#size);
    this.#ragged = false;
  }

  #putAway(first: number, end: number, known?: Summary): void {
    const folder = this.#folder;
    const wasPlain = existsSync(join(folder, segmentName(first)));
    this.#compress(first);
    this.#compressing = this.#compressing.then(async () => {
      // A long log from before there were summaries must not hold up a shutdown.
      if (existsSync(join(folder, summaryName(first))) || (this.#closing && !wasPlain)) return;
      await (known ? saveSummary(folder, known) : writeSummary(folder, { first, end })).catch((error: unknown) =>
        this.#logger.warn(`${folder}: proofs will be slower, for want of a summary: ${messageOf(error)}`),
      );
    });
  }

  #compress(segment: number): void {
    const plain = join(this.#folder, segmentName(segment));
    this.#compressing = this.#compressing.then(async () => {
      if (!existsSync(plain)) return;
      try {
        await writeDurably(
          `${plain}.gz`,
          pipeline(createReadStream(plain, { highWaterMark: READ_BYTES }), createGzip(GZIP), () => {}),
          0o440,
        );
        await rm(plain);
      } catch (error) {
        this.#logger.warn(`${plain} stays uncompressed until the next start: ${messageOf(error)}`);
      }
    });
  }
}
