import { type Fact, type Key, keysOf, momentOf, sameKey, splitId } from '../records.js';
import type { Database } from './database.js';
import { NOVELTY, type Novelty, PART_RECORDS, slotOf } from './layout.js';

/** From and to a moment, both included, in microseconds. */
export interface Span {
  readonly from: number;
  readonly to: number;
}

export const ALWAYS: Span = { from: Number.MIN_SAFE_INTEGER, to: Number.MAX_SAFE_INTEGER };

/** A record's place in the order of all records. */
export interface Place {
  readonly time: number;
  readonly row: number;
}

export interface Hit extends Place {
  readonly fact: Fact;
}

export interface Search {
  readonly limit: number;
  readonly span?: Span;
  readonly newestFirst?: boolean | undefined;
  /** Only what comes after this place, in the direction of the search. */
  readonly after?: Place | undefined;
  readonly novelty?: readonly Novelty[];
}

export function comparePlaces(a: Place, b: Place): number {
  return a.time - b.time || a.row - b.row;
}

/**
 * The keys are the innermost loop and are in order, so SQLite leaves each part as soon as it has nothing to add.
 * With DISTINCT it would read them all.
 */
function searchSql(direction: 'ASC' | 'DESC'): string {
  return `WITH slots AS MATERIALIZED (SELECT value FROM json_each(?1)),
      chosen AS MATERIALIZED (SELECT id FROM parts WHERE latest >= ?2 AND earliest <= ?3 ORDER BY earliest ${direction})
    SELECT time, part, n FROM chosen CROSS JOIN slots CROSS JOIN keys
    WHERE part = chosen.id AND slot = slots.value AND time BETWEEN ?2 AND ?3
      AND (time <> ?4 OR part * ${PART_RECORDS} + n ${direction === 'ASC' ? '>' : '<'} ?5)
    ORDER BY time ${direction}, part ${direction}, n ${direction} LIMIT ?6`;
}

/** The places of the records that may have any of the keys, in order of time. */
export function findPlaces(database: Database, keys: readonly Key[], search: Search): Place[] {
  const { limit, span = ALWAYS, newestFirst, after, novelty = Object.values(NOVELTY) } = search;
  const slots = new Set(keys.flatMap((key) => novelty.map((each) => slotOf(key, each))));
  if (slots.size === 0) return [];
  // A record comes once for each of the keys that it has.
  const asked = limit * Math.min(keys.length, 4);
  const rows = database.rows<[number, number, number]>(
    searchSql(newestFirst ? 'DESC' : 'ASC'),
    JSON.stringify([...slots].sort((a, b) => a - b)),
    after && !newestFirst ? Math.max(span.from, after.time) : span.from,
    after && newestFirst ? Math.min(span.to, after.time) : span.to,
    after?.time ?? ALWAYS.from,
    after?.row ?? 0,
    asked,
  );
  const all = rows.map(([time, part, n]) => ({ time, row: part * PART_RECORDS + n }));
  const places = all.filter(({ row }, at) => row !== all[at - 1]?.row);
  if (places.length >= limit || rows.length < asked) return places.slice(0, limit);
  return [...places, ...findPlaces(database, keys, { ...search, limit: limit - places.length, after: places.at(-1) })];
}

export function load(database: Database, places: readonly Place[]): Hit[] {
  const sql = 'SELECT row, line FROM records WHERE row IN (SELECT value FROM json_each(?))';
  const lines = new Map(database.rows<[number, string]>(sql, JSON.stringify(places.map(({ row }) => row))));
  return places.flatMap((place) => {
    const line = lines.get(place.row);
    return line === undefined ? [] : [{ ...place, fact: JSON.parse(line) }];
  });
}

/** The records that have any of the keys. `full` says that there may be more than were read. */
export function find(database: Database, keys: readonly Key[], search: Search): { hits: Hit[]; full: boolean } {
  const places = findPlaces(database, keys, search);
  const wanted = (own: Key): boolean => keys.some((key) => sameKey(own, key));
  const hits = load(database, places).filter(({ fact }) => keysOf(fact).some(wanted));
  return { hits, full: places.length === search.limit };
}

export function findById(database: Database, id: string): Hit | undefined {
  const { log, seq } = splitId(id) ?? { log: '', seq: 0 };
  const rows = database.rows<[number, string]>(
    `SELECT row, line FROM parts JOIN records ON row = id * ${PART_RECORDS} + CAST(?2 AS INTEGER) - first
     WHERE log = ?1 AND first <= ?2 AND ?2 < first + size`,
    log,
    seq,
  );
  const hits = rows.map(([row, line]) => ({ row, fact: JSON.parse(line) as Fact }));
  const hit = hits.find(({ fact }) => fact.id === id);
  return hit && { ...hit, time: momentOf(hit.fact) };
}
