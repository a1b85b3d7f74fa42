import { CustosError } from '../../../core/errors.js';
import type { Database } from '../index/database.js';
import { comparePlaces, findById, findPlaces, type Hit, load, type Place, type Span } from '../index/lookup.js';
import type { Fact, Key } from '../records.js';

/** Records that one page may pass over in search of those that its filters keep. */
export const MAX_SCANNED = 20_000;

/** Which records a timeline is of. */
export interface Selection {
  readonly groups: readonly { readonly keys: readonly Key[]; readonly span: Span }[];
  readonly ids: readonly string[];
  keeps(fact: Fact, time: number): boolean;
}

export interface Page {
  readonly hits: Hit[];
  /** Where reading stopped, if it stopped before the end. */
  readonly stopped: Place | undefined;
}

export function formatPlace({ time, row }: Place): string {
  return `${time}_${row}`;
}

export function parsePlace(text: string): Place {
  const [, time, row] = /^(-?\d{1,16})_(\d{1,16})$/.exec(text) ?? [];
  if (row === undefined)
    throw new CustosError('USAGE', 'This is no place in a timeline. Give the "next" of the page before.');
  return { time: Number(time), row: Number(row) };
}

export function readPage(
  database: Database,
  { groups, ids, keeps }: Selection,
  {
    limit,
    after,
    newestFirst,
    maxScanned = MAX_SCANNED,
  }: { limit: number; after: Place | undefined; newestFirst: boolean; maxScanned?: number },
): Page {
  const compare = (a: Place, b: Place): number => (newestFirst ? comparePlaces(b, a) : comparePlaces(a, b));
  const singles: Place[] = ids.flatMap((id) => findById(database, id) ?? []);
  const hits: Hit[] = [];
  let last = after;
  for (let scanned = 0, step = limit; scanned < maxScanned; scanned += step, step = Math.max(step, 2000)) {
    const from = last;
    const found = [
      ...groups.flatMap(({ keys, span }) =>
        findPlaces(database, keys, { span, limit: step, after: from, newestFirst }),
      ),
      ...singles.filter((place) => !from || compare(from, place) < 0),
    ];
    const places = [...new Map(found.map(({ time, row }) => [row, { time, row }])).values()]
      .sort(compare)
      .slice(0, step);
    for (const hit of load(database, places))
      if (keeps(hit.fact, hit.time) && hits.push(hit) === limit) return { hits, stopped: hit };
    if (places.length < step) return { hits, stopped: undefined };
    last = places.at(-1);
  }
  return { hits, stopped: last };
}
