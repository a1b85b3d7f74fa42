import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { COPY_MARK } from '../core/config/writers.js';
import { syncFolder, TEMPORARY_SUFFIX, writeDurably } from '../core/durable.js';
import type { Logger } from '../core/logger.js';
import { saveHead } from './checkpointer.js';
import { recordId } from './encode.js';
import type { Expired } from './entries/common.js';
import { removeSegment } from './expire.js';
import { LogTree } from './log-tree.js';
import { consoleFolder } from './orders.js';
import { findLast, logFolder } from './read.js';
import { findEnd, type Recovered } from './recover.js';
import { LOG_FILE_MODE, SegmentWriter } from './segment-writer.js';
import { type Chain, parseRecord } from './verify/chain.js';
import type { Checkpoint } from './verify/checkpoint.js';
import { lineageOf, type Rotation, readRotations, sameKey } from './verify/lineage.js';
import { CHECKPOINT_FILE } from './verify/log.js';
import type { VerifierKey } from './verify/note.js';
import { listSegments } from './verify/segments.js';
import { covers, type Span } from './verify/summary.js';

/** Checking a checkpoint that is not at the end means reading a segment, so of those that add nothing only some are. */
const RECHECK_MS = 10_000;

/** Consecutive records of one segment, and perhaps a checkpoint whose signature has been checked. */
export interface Run {
  readonly segment: number;
  readonly first: number;
  readonly lines: readonly Buffer[];
  readonly checkpoint: Checkpoint | undefined;
  /** Those that lead to the checkpoint's key. */
  readonly rotations: readonly Rotation[];
}

export const isCopy = (folder: string): boolean => existsSync(join(folder, COPY_MARK));

/**
 * A log that is written elsewhere, kept here byte for byte and segment for segment, so that all that reads a log reads
 * it too. Nothing enters it that does not continue its chain.
 */
export class LogCopy {
  readonly folder: string;
  signed: number;
  readonly #writer: string;
  readonly #segments: SegmentWriter;
  #chain: Chain;
  #rechecked = Number.NEGATIVE_INFINITY;

  /** The folder appears whole, with the checkpoint of no records that every log begins with. */
  static async create(
    dataDir: string,
    writer: string,
    empty: Checkpoint,
    rotations: readonly Rotation[],
  ): Promise<void> {
    const draft = join(consoleFolder(dataDir), `copy-of-${writer}`);
    rmSync(draft, { recursive: true, force: true });
    mkdirSync(draft, { recursive: true, mode: 0o750 });
    writeFileSync(join(draft, COPY_MARK), `The console's copy of the log of ${empty.origin}\n`);
    for (const [index, { note }] of rotations.entries()) await writeDurably(rotationPath(draft, index), note, 0o440);
    await writeDurably(join(draft, CHECKPOINT_FILE), empty.note, LOG_FILE_MODE);
    renameSync(draft, logFolder(dataDir, writer));
    await syncFolder(join(dataDir, 'logs'));
  }

  static async open(folder: string, writer: string, key: VerifierKey, logger: Logger): Promise<LogCopy> {
    return new LogCopy(folder, writer, await findEnd(folder, lineageOf(folder, [key]).all), logger);
  }

  private constructor(folder: string, writer: string, { chain, segment, signed }: Recovered, logger: Logger) {
    this.folder = folder;
    this.signed = signed;
    this.#writer = writer;
    this.#chain = chain;
    this.#segments = new SegmentWriter(folder, segment, logger);
  }

  get size(): number {
    return this.#chain.size;
  }

  /**
   * Keeps what is new in a run that begins at or before the end, and resolves once that is on the disk. Gives the
   * reason if the run contradicts the copy, which then stays as it was. Calls must not overlap.
   */
  async take({ segment, first, lines, checkpoint, rotations }: Run): Promise<string | undefined> {
    const fresh = lines.slice(this.size - first);
    const chain = this.#chain.copy();
    let before = chain;
    for (const line of fresh) {
      const problem = this.#misfit(line, chain);
      if (problem) return `record ${chain.size} ${problem}`;
      if (line === fresh.at(-1)) before = chain.copy();
      chain.push(line);
    }
    const isAtEnd = checkpoint?.size === chain.size;
    const contradiction = `it signs ${checkpoint?.size} records that are not those that have arrived`;
    if (checkpoint && (checkpoint.size > chain.size || (isAtEnd && !chain.tree.root().equals(checkpoint.root))))
      return contradiction;

    if (fresh.length > 0) {
      if (segment === this.size && segment > this.#segments.end.segment) await this.#segments.rotate(segment);
      this.#segments.write(Buffer.concat(fresh.flatMap((line) => [line, Buffer.of(0x0a)])));
      this.#chain = chain;
      await this.#segments.sync();
    }
    if (!checkpoint) return undefined;
    if (!isAtEnd && !(await this.#fitsEarlier(checkpoint))) return contradiction;
    if (checkpoint.size >= this.signed) await this.#sign(checkpoint, rotations);
    const last = isAtEnd && fresh.at(-1);
    const { end } = this.#segments;
    if (last)
      await saveHead(this.folder, chain, { before, position: { ...end, offset: end.offset - last.length - 1 } });
    return undefined;
  }

  /** Removes those of the ordered segments that the writer has signed away. */
  async expire(ordered: readonly Span[]): Promise<void> {
    const segments = listSegments(this.folder).slice(0, -1);
    const due = ordered.filter(({ first }) => segments.includes(first));
    const last = due.length > 0 ? await findLast<Expired>(this.folder, 'log.expired') : undefined;
    const gone = due.filter((span) => last && last.seq < this.signed && covers(last.gone, span));
    await this.#segments.settled();
    for (const { first } of gone) await removeSegment(this.folder, first);
  }

  close(): Promise<void> {
    return this.#segments.close();
  }

  #misfit(line: Buffer, chain: Chain): string | undefined {
    const record = parseRecord(line);
    if (typeof record === 'string') return `is bad: ${record}`;
    if (record.seq !== chain.size || record.prev !== chain.prev) return 'does not continue the chain';
    // Readers go by a record's id to tell whose word it is.
    return Reflect.get(record, 'id') === recordId(this.#writer, chain.size) ? undefined : "has another log's id";
  }

  async #fitsEarlier({ size, root }: Checkpoint): Promise<boolean> {
    if (size > this.signed) return (await new LogTree(this.folder).upTo(size)).root().equals(root);
    if (size < this.signed && performance.now() - this.#rechecked < RECHECK_MS) return true;
    this.#rechecked = performance.now();
    // One that ends among expired records can no longer be checked, and changes nothing.
    const tree = await new LogTree(this.folder).upTo(size).catch(() => undefined);
    return tree ? tree.root().equals(root) : size < this.signed;
  }

  async #sign({ note, size }: Checkpoint, rotations: readonly Rotation[]): Promise<void> {
    const [path, known] = [join(this.folder, CHECKPOINT_FILE), readRotations(this.folder)];
    const added = rotations.filter(({ to }) => !known.some((each) => sameKey(each.to, to)));
    if (added.length === 0 && size === this.signed) return;
    if (added.length === 0) await writeDurably(path, note, LOG_FILE_MODE);
    else {
      // Nothing waits in between: under the new key, the old checkpoint would raise an alarm.
      const files = [
        ...added.map((each, index) => [rotationPath(this.folder, known.length + index), each.note]),
        [path, note],
      ];
      for (const [file, text] of files as [string, string][]) {
        writeFileSync(file + TEMPORARY_SUFFIX, text, { mode: LOG_FILE_MODE, flush: true });
        renameSync(file + TEMPORARY_SUFFIX, file);
      }
      await syncFolder(this.folder);
    }
    this.signed = size;
  }
}

/** Only the order of the names counts. */
const rotationPath = (folder: string, index: number): string =>
  join(folder, `rotation-${String(index).padStart(20, '0')}`);
