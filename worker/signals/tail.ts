import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { sha256 } from '../../core/ids.js';
import { type LineSink, Lines } from './lines.js';

const CHUNK_BYTES = 256 * 1024;
const MARK_BYTES = 256;

/** A place in one file, whatever it is called by now. */
export interface Position {
  readonly inode: string;
  readonly offset: number;
  /** A hash of what precedes the offset, which tells a file that was cut and has grown again. */
  readonly mark: string;
}

/** Reads one open file forward. */
export class Tail {
  readonly inode: string;
  readonly #fd: number;
  readonly #sink: LineSink;
  #lines: Lines;
  #offset = 0;
  #mark: string;

  constructor(path: string, sink: LineSink) {
    this.#fd = openSync(path, constants.O_RDONLY | (constants.O_NONBLOCK ?? 0));
    const stat = fstatSync(this.#fd, { bigint: true });
    if (!stat.isFile()) {
      closeSync(this.#fd);
      throw new Error('it is not a regular file');
    }
    this.inode = stat.ino.toString();
    this.#sink = sink;
    this.#lines = new Lines(sink);
    this.#mark = this.#markAt(0);
  }

  /** The end of the last whole line that has been read. */
  get position(): Position {
    const offset = this.#offset - this.#lines.pending;
    return { inode: this.inode, offset, mark: this.#markAt(offset) };
  }

  /** Goes to a position, and tells whether it is one of this file. */
  resume({ inode, offset, mark }: Position): boolean {
    if (inode !== this.inode || mark !== this.#markAt(offset)) return false;
    this.#moveTo(offset);
    return true;
  }

  /** Goes to the start of the unfinished last line, or to the end. */
  skipAll(): void {
    const { size } = fstatSync(this.#fd);
    const from = Math.max(0, size - CHUNK_BYTES);
    this.#moveTo(from + this.#read(from, size - from).lastIndexOf(10) + 1);
  }

  /** Reads one chunk. Undefined at the end; otherwise a promise of its lines having been handled. */
  next(): Promise<unknown> | undefined {
    if (this.#markAt(this.#offset) !== this.#mark) {
      this.#lines = new Lines(this.#sink);
      this.#moveTo(0);
    }
    const chunk = this.#read(this.#offset, Math.min(CHUNK_BYTES, Math.max(0, fstatSync(this.#fd).size - this.#offset)));
    if (chunk.length === 0) return undefined;
    this.#moveTo(this.#offset + chunk.length);
    return this.#lines.push(chunk);
  }

  close(): void {
    closeSync(this.#fd);
  }

  #moveTo(offset: number): void {
    this.#offset = offset;
    this.#mark = this.#markAt(offset);
  }

  #markAt(offset: number): string {
    const length = Math.min(offset, MARK_BYTES);
    return sha256(this.#read(offset - length, length)).slice(0, 32);
  }

  #read(offset: number, length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, readSync(this.#fd, bytes, 0, length, offset));
  }
}
