import { formatTime } from '../../../core/clock.js';
import { CustosError } from '../../../core/errors.js';
import { ID_PATTERN } from '../../../core/ids.js';
import { clip } from '../../../core/text.js';
import { bounded, spanOf } from '../bounds.js';
import type { CaseIndex } from '../case-index.js';
import type { Database } from '../index/database.js';
import { HOUR_MICROS } from '../index/layout.js';
import { find, findById, type Hit, type Span } from '../index/lookup.js';
import { EVERYTHING, type Fact, hasKey, type Key, textOf, toKey } from '../records.js';
import { type Graph, graphOf } from './graph.js';
import { type Basis, type Link, Links, linkTo, type Strength, type Target } from './links.js';
import { clockOf, DEFAULT_SKEW_MS, NEIGHBOURS, uncertainPairs } from './order.js';
import { formatPlace, parsePlace, readPage, type Selection } from './page.js';
import { followLinks } from './story.js';

export const MAX_PAGE = 5000;
export const DEFAULT_PAGE = 200;
/** How far before and after an incident or a record its identities are followed, unless a time is given. */
export const REACH_MICROS = 24 * HOUR_MICROS;

export interface TimelineQuery {
  /** Without one, the timeline is of all records. */
  readonly start?: Target | undefined;
  /** `none` gives only the start's own records. `hints` adds those of the hints. */
  readonly links?: 'none' | 'followed' | 'hints' | undefined;
  /** Filters: a record must have all of these. */
  readonly having?: readonly Key[] | undefined;
  readonly type?: string | undefined;
  readonly verdict?: 'allow' | 'deny' | undefined;
  readonly since?: string | undefined;
  readonly until?: string | undefined;
  readonly skewMs?: number | undefined;
  readonly limit?: number | undefined;
  readonly newestFirst?: boolean | undefined;
  /** The `next` of the page before. */
  readonly after?: string | undefined;
}

export interface Entry {
  readonly id: string;
  /** What it is ordered by, and whose clock that is. */
  readonly time: string;
  readonly clock: string;
  /** When a detector, a gateway or an outside log says that it happened, and when Custos took it in. */
  readonly sourceTime: string | undefined;
  readonly received: string;
  /** The link that brought it in. */
  readonly link: number | undefined;
  readonly basis: Basis | undefined;
  readonly strength: Strength | undefined;
  /** The ids of the entries that it may have to change places with. */
  readonly uncertain: readonly string[];
  readonly record: Fact;
}

export interface Timeline {
  readonly entries: readonly Entry[];
  readonly links: readonly Link[];
  /** Of this page's entries. */
  readonly graph: Graph;
  /** What the reader must know to weigh it: inferences, limits that were met, and logs that could not be read. */
  readonly notes: readonly string[];
  /** There may be more. A page that its filters leave short or empty can have one too. */
  readonly next: string | undefined;
}

/** An incident's or a record's id as a start. */
export function startAt(id: string): Target {
  return { kind: ID_PATTERN.test(id) ? 'incident' : 'record', value: id };
}

/** One page of the records that are linked to a start, from all logs, in order. */
export function timeline(index: CaseIndex, query: TimelineQuery): Timeline {
  const { database } = index;
  const { newestFirst = false, skewMs = DEFAULT_SKEW_MS } = query;
  const limit = bounded('limit', query.limit ?? DEFAULT_PAGE, MAX_PAGE);
  const after = query.after === undefined ? undefined : parsePlace(query.after);
  const links = new Links();
  const reach = query.start ? begin(database, links, query.start, query) : spanOf(query);
  const shown = links.all.filter(({ followed }) => followed || query.links === 'hints');
  const selection = select(shown, query, reach);

  // The neighbours beyond a page's ends are read too, since its first and last entries may change places with them.
  const page = readPage(database, selection, { limit: limit + NEIGHBOURS, after, newestFirst });
  const back = after && { ...after, row: after.row + (newestFirst ? -1 : 1) };
  const before = back
    ? readPage(database, selection, { limit: NEIGHBOURS, after: back, newestFirst: !newestFirst, maxScanned: 2000 })
        .hits
    : [];
  const around = [...before.reverse(), ...page.hits];
  const uncertain = uncertainPairs(newestFirst ? around.reverse() : around, skewMs);
  const hits = page.hits.slice(0, limit);
  const stopped = page.hits.length > limit ? hits.at(-1) : page.stopped;
  return {
    entries: hits.map((hit) => toEntry(hit, linkTo(shown, hit.fact), uncertain.get(hit) ?? [])),
    links: links.all,
    graph: graphOf(
      hits.map(({ fact }) => fact),
      links.all,
    ),
    notes: [...index.problems(), ...links.notes],
    next: stopped && formatPlace(stopped),
  };
}

/** Finds the links, and gives the time within which identities count. */
function begin(database: Database, links: Links, given: Target, query: TimelineQuery): Span {
  const start = given.kind === 'record' ? given : toKey(given.kind, given.value, given.iss);
  let reach = spanOf(query);
  links.add(start, undefined, { basis: 'start', why: 'the start' });
  if (start.kind === 'record' || start.kind === 'incident') {
    const anchor =
      start.kind === 'record' ? findById(database, start.value) : find(database, [start], { limit: 16 }).hits[0];
    if (!anchor) {
      const cure = 'Give an id from "custos incidents" or "custos log"';
      throw new CustosError('USAGE', `There is no ${start.kind} "${clip(start.value, 100)}" in these logs. ${cure}.`);
    }
    reach = {
      from: query.since === undefined ? anchor.time - REACH_MICROS : reach.from,
      to: query.until === undefined ? anchor.time + REACH_MICROS : reach.to,
    };
  }
  if (query.links !== 'none') followLinks(database, links, reach);
  return reach;
}

function select(links: readonly Link[], query: TimelineQuery, reach: Span): Selection {
  const { start, type, verdict } = query;
  const span = spanOf(query);
  const having = (query.having ?? []).map(({ kind, value, iss }) => toKey(kind, value, iss));
  const keys = links.filter(({ kind }) => kind !== 'record') as Key[];
  const narrowest: Key[] = [
    ...having.filter(({ kind }) => kind !== 'workload'),
    ...(type === undefined || type === 'decision' ? [] : [{ kind: 'type', value: type } as const]),
    ...(verdict === 'deny' ? [{ kind: 'verdict', value: verdict } as const] : []),
    ...having,
    EVERYTHING,
  ];
  // A workload's records are nearly all, so any filter finds its own sooner. Custody goes on long after an incident.
  const groups =
    !start || (start.kind === 'workload' && narrowest.length > 1)
      ? [{ keys: narrowest.slice(0, 1), span }]
      : [
          { keys: keys.filter(({ kind }) => kind !== 'incident'), span: reach },
          { keys: keys.filter(({ kind }) => kind === 'incident'), span },
        ];
  return {
    groups,
    ids: links.flatMap(({ kind, value }) => (kind === 'record' ? [value] : [])),
    keeps: (fact, time) =>
      time >= span.from &&
      time <= span.to &&
      (type === undefined || fact.type === type) &&
      (verdict === undefined || fact.verdict === verdict) &&
      having.every((key) => hasKey(fact, key)) &&
      (!start || linkTo(links, fact) !== undefined),
  };
}

function toEntry({ fact, time }: Hit, link: Link | undefined, uncertain: readonly string[]): Entry {
  return {
    id: fact.id,
    time: formatTime(time / 1000),
    clock: clockOf(fact),
    sourceTime: fact.type === 'imported' ? fact.time : textOf(fact.sourceTime ?? fact.signalled ?? fact.at),
    received: textOf(fact.received) ?? fact.time,
    link: link?.n,
    basis: link?.basis,
    strength: link?.strength,
    uncertain,
    record: fact,
  };
}
