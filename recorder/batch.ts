import { hash } from 'node:crypto';
import { encodeRecord, type Stamp } from './encode.js';
import { NOT_PLAIN, putObject } from './plain-json.js';
import { FORMAT_VERSION } from './verify/chain.js';
import { MAX_RECORD_BYTES } from './verify/segments.js';

const NEWLINE = 0x0a;
const ADDED = ['id', 'seq', 'time', 'v', 'prev'];
const USUAL_BYTES = 256 * 1024;

/** The chained lines of one write. One batch is used again and again. */
export class Batch {
  /** Each line's leaf hash, in base64. */
  readonly leaves: string[] = [];
  readonly #usual = Buffer.allocUnsafeSlow(USUAL_BYTES);
  #bytes = this.#usual;
  /** The first byte is spare, so that each line has one before it. */
  #end = 1;
  #lastStart = 1;
  prev = '';

  /** Empties it. `prev` is what its first record must name. */
  begin(prev: string): void {
    this.prev = prev;
    this.leaves.length = 0;
    this.#bytes = this.#usual;
    this.#end = 1;
  }

  /** Good until the next `begin`. */
  get bytes(): Buffer {
    return this.#bytes.subarray(1, this.#end);
  }

  /** The length of the last line, with its newline. */
  get lastLength(): number {
    return this.#end - this.#lastStart;
  }

  /** Adds the line that `encodeRecord` gives or, if that throws, nothing. */
  add(entry: { readonly type: string }, stamp: Stamp): void {
    const start = this.#end;
    let end = putObject(this.#bytes, start, entry, ADDED, [stamp.id, stamp.seq, stamp.time, FORMAT_VERSION, this.prev]);
    if (end === NOT_PLAIN || end >= this.#bytes.length || end - start > MAX_RECORD_BYTES) {
      const line = encodeRecord(entry, stamp, this);
      end = start + Buffer.byteLength(line);
      if (end >= this.#bytes.length) this.#bytes = Buffer.concat([this.#bytes], end * 2);
      this.#bytes.write(line, start);
    }
    const bytes = this.#bytes;
    // A leaf is hashed with a zero before it, which borrows the place of the newline there.
    bytes[start - 1] = 0;
    this.prev = hash('sha256', new Uint8Array(bytes.buffer, bytes.byteOffset + start - 1, end - start + 1), 'base64');
    bytes[start - 1] = NEWLINE;
    bytes[end] = NEWLINE;
    this.leaves.push(this.prev);
    this.#lastStart = start;
    this.#end = end + 1;
  }
}
