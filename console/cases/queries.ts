import { CustosError } from '../../core/errors.js';
import type { IncidentEntry } from '../../recorder/entries/worker.js';
import { advance, beginIncident, type Incident, type IncidentSummary, summarize } from '../../recorder/incidents.js';
import { bounded, spanOf } from './bounds.js';
import type { CaseIndex } from './case-index.js';
import { MINUTE_MICROS } from './index/layout.js';
import { find, findById } from './index/lookup.js';
import type { Fact } from './records.js';
import { formatPlace, parsePlace, readPage } from './timeline/page.js';

export const MAX_BUCKETS = 1500;
export const MAX_INCIDENTS = 200;
export const MAX_INCIDENT_RECORDS = 10_000;

export interface Bucket {
  readonly start: string;
  readonly allow: number;
  readonly deny: number;
}

/** Decisions of all gateways, in buckets of whole minutes. Buckets begin at multiples of their length, and none is left out. */
export function decisionsOverTime(
  index: CaseIndex,
  query: { readonly since: string; readonly until: string; readonly minutes: number },
): Bucket[] {
  const minutes = bounded('length of a bucket in minutes', query.minutes, 31 * 24 * 60);
  const { from, to } = spanOf(query);
  const [first, last] = [from, to].map((micros) => Math.floor(micros / MINUTE_MICROS / minutes)) as [number, number];
  if (last < first || last - first >= MAX_BUCKETS)
    throw new CustosError(
      'USAGE',
      `"until" must be after "since", by at most ${MAX_BUCKETS} buckets. Give longer ones, or a shorter time.`,
    );
  const rows = index.database.rows<[number, number, number]>(
    'SELECT minute / CAST(?1 AS INTEGER), sum(allow), sum(deny) FROM counts WHERE minute >= ?2 AND minute < ?3 GROUP BY 1',
    minutes,
    first * minutes,
    (last + 1) * minutes,
  );
  const counts = new Map(rows.map(([bucket, allow, deny]) => [bucket, { allow, deny }]));
  return Array.from({ length: last - first + 1 }, (_, n) => ({
    start: new Date((first + n) * minutes * 60_000).toISOString(),
    ...(counts.get(first + n) ?? { allow: 0, deny: 0 }),
  }));
}

export function recordById(index: CaseIndex, id: string): Fact | undefined {
  return findById(index.database, id)?.fact;
}

export interface IncidentDetail {
  readonly incident: Incident;
  readonly summary: IncidentSummary;
  /** From all logs, custody included, in order. */
  readonly records: readonly Fact[];
  /** It has more records than were read. */
  readonly truncated: boolean;
}

const isWorkers = ({ id }: Fact): boolean => id.startsWith('worker');

/** An incident as the worker itself reads it. Its records must be in the order of their log. */
export function incidentOf(
  id: string,
  records: readonly Fact[],
): Pick<IncidentDetail, 'incident' | 'summary'> | undefined {
  let incident: Incident | undefined;
  for (const fact of records.filter((each) => isWorkers(each) && each.incident === id)) {
    const entry = fact as Fact & IncidentEntry;
    if (entry.type === 'incident.opened') incident ??= beginIncident(id, entry);
    if (incident) advance(incident, entry, fact.time);
  }
  return incident && { incident, summary: summarize(incident) };
}

export function incidentById(index: CaseIndex, id: string): IncidentDetail | undefined {
  const { hits, full } = find(index.database, [{ kind: 'incident', value: id }], { limit: MAX_INCIDENT_RECORDS });
  const found = incidentOf(
    id,
    hits.toSorted((a, b) => a.row - b.row).map(({ fact }) => fact),
  );
  return found && { ...found, records: hits.map(({ fact }) => fact), truncated: full };
}

export interface IncidentQuery {
  readonly workload?: string | undefined;
  readonly tier?: 'targeted' | 'full' | undefined;
  readonly since?: string | undefined;
  readonly until?: string | undefined;
  readonly limit?: number | undefined;
  /** The `next` of the page before. */
  readonly after?: string | undefined;
}

/** Newest first, without the batches of raw alerts. */
export function listIncidents(
  index: CaseIndex,
  query: IncidentQuery = {},
): { incidents: IncidentSummary[]; next: string | undefined } {
  const limit = bounded('limit', query.limit ?? 50, MAX_INCIDENTS);
  const keeps = (fact: Fact): boolean =>
    fact.type === 'incident.opened' &&
    isWorkers(fact) &&
    fact.cause !== 'alerts' &&
    (['workload', 'tier'] as const).every((field) => query[field] === undefined || query[field] === fact[field]);
  const { hits, stopped } = readPage(
    index.database,
    { groups: [{ keys: [{ kind: 'type', value: 'incident.opened' }], span: spanOf(query) }], ids: [], keeps },
    { limit: limit + 1, after: query.after === undefined ? undefined : parsePlace(query.after), newestFirst: true },
  );
  const last = hits.length > limit ? hits[limit - 1] : stopped;
  return {
    incidents: hits.slice(0, limit).flatMap(({ fact }) => incidentById(index, String(fact.incident))?.summary ?? []),
    next: last && formatPlace(last),
  };
}
