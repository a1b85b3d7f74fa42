import { isUtf8 } from 'node:buffer';
import canonicalize from 'canonicalize';
import { leafHash, Tree } from './merkle.js';
import { MAX_RECORD_BYTES } from './segments.js';

export const FORMAT_VERSION = 1;
export const FIRST_PREV: string = Buffer.alloc(32).toString('base64');

/** What every record has. */
export interface Envelope {
  readonly v: number;
  readonly seq: number;
  readonly time: string;
  readonly type: string;
  readonly prev: string;
}

/** A line as a record, or the reason that it is none. */
export function parseRecord(line: Buffer): Envelope | string {
  if (line.length > MAX_RECORD_BYTES) return `it is longer than ${MAX_RECORD_BYTES} bytes`;
  if (!isUtf8(line)) return 'it is not UTF-8';
  const text = line.toString();
  let record: Partial<Envelope> | null;
  try {
    record = JSON.parse(text);
    if (canonicalize(record) !== text) return 'it is not in canonical form, so it was edited';
  } catch {
    return 'it is not valid JSON';
  }
  if (record?.v !== FORMAT_VERSION) return `its format version is not ${FORMAT_VERSION}`;
  const whole =
    Number.isSafeInteger(record.seq) && [record.time, record.type, record.prev].every((x) => typeof x === 'string');
  return whole ? (record as Envelope) : 'it lacks seq, time, type or prev';
}

/** The hash chain and the Merkle tree over a log so far. One leaf hash serves both. */
export class Chain {
  readonly tree: Tree;
  /** What the next record's `prev` must be. */
  prev: string;

  constructor(tree: Tree = new Tree(), prev: string = FIRST_PREV) {
    this.tree = tree;
    this.prev = prev;
  }

  /** Also the `seq` of the next record. */
  get size(): number {
    return this.tree.size;
  }

  push(line: string | Uint8Array): void {
    const leaf = leafHash(line);
    this.tree.push(leaf);
    this.prev = leaf.toString('base64');
  }

  copy(): Chain {
    return new Chain(this.tree.copy(), this.prev);
  }
}
