import type { Key } from '../records.js';

/** The file is named for its layout, so that two releases never share one. */
export const INDEX_FILE = 'v1.db';

/**
 * A part is a run of one log's records. Keys are sorted within their part, so adding a record touches only the few
 * megabytes of the newest part however large the index is, and a look-up costs one probe for each part.
 */
export const PART_RECORDS = 65_536;

export const MINUTE_MICROS = 60_000_000;
export const HOUR_MICROS = 60 * MINUTE_MICROS;

export const SCHEMA = `
  CREATE TABLE IF NOT EXISTS logs (name TEXT PRIMARY KEY, oldest INTEGER, cursor TEXT, damaged INTEGER DEFAULT 0);
  CREATE TABLE IF NOT EXISTS parts (
    id INTEGER PRIMARY KEY AUTOINCREMENT, log TEXT, first INTEGER, size INTEGER, earliest INTEGER, latest INTEGER);
  CREATE TABLE IF NOT EXISTS records (row INTEGER PRIMARY KEY, line TEXT);
  CREATE TABLE IF NOT EXISTS keys (
    part INTEGER, slot INTEGER, time INTEGER, n INTEGER, PRIMARY KEY (part, slot, time, n)) WITHOUT ROWID;
  CREATE TABLE IF NOT EXISTS counts (
    minute INTEGER, log TEXT, allow INTEGER, deny INTEGER, PRIMARY KEY (minute, log)) WITHOUT ROWID;`;

/** Lets a search for links pass over the bulk, so that a flood of like requests cannot hide the one that differs. */
export const NOVELTY = {
  /** A routine allow with the same identities and address as an earlier one of its hour. */
  repeat: 0,
  /** The first of its hour with these identities and this address. */
  first: 1,
  /** Any other: a deny, a capture, or no request at all. */
  notable: 2,
} as const;

export type Novelty = (typeof NOVELTY)[keyof typeof NOVELTY];

/** A number of 47 bits. Two keys may share one, so readers check each record that they are given. */
export function slotOf({ kind, value }: Key, novelty: Novelty): number {
  let low = 0x811c9dc5 ^ kind.length;
  let high = kind.charCodeAt(0) * 251 + kind.charCodeAt(1);
  for (let at = 0; at < value.length; at++) {
    low = Math.imul(low ^ value.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ (low >>> 13), 0x5bd1e995);
  }
  return ((high >>> 19) * 2 ** 32 + (low >>> 0)) * 4 + novelty;
}
