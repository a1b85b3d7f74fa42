import canonicalize from 'canonicalize';
import { CustosError, messageOf } from '../core/errors.js';
import { type Chain, FORMAT_VERSION } from './verify/chain.js';
import { MAX_RECORD_BYTES } from './verify/segments.js';

/** What the log adds to an entry to make it a record. */
export interface Stamp {
  /** `<writer>-<seq>`. */
  readonly id: string;
  readonly seq: number;
  readonly time: string;
}

export type Stamped<Entry> = Entry & Stamp;

export function recordId(writer: string, seq: number): string {
  return `${writer}-${seq}`;
}

/** The line that makes `entry` the next record of `chain`, without its newline. */
export function encodeRecord(entry: { readonly type: string }, stamp: Stamp, chain: Pick<Chain, 'prev'>): string {
  let line: string;
  try {
    line = canonicalize({ ...entry, ...stamp, v: FORMAT_VERSION, prev: chain.prev }) as string;
  } catch (error) {
    throw new CustosError('RECORD_INVALID', `A ${entry.type} record has no canonical form: ${messageOf(error)}.`);
  }
  if (line.length * 3 > MAX_RECORD_BYTES && Buffer.byteLength(line) > MAX_RECORD_BYTES) {
    throw new CustosError('RECORD_INVALID', `A ${entry.type} record is longer than ${MAX_RECORD_BYTES} bytes.`);
  }
  return line;
}
