// Which records go into a case. It leaves the organization, so it takes less than a timeline shows.
import { counted } from '../../../core/words.js';
import type { CaseIndex } from '../case-index.js';
import { findById } from '../index/lookup.js';
import { citedBy, type Fact } from '../records.js';
import { type Link, leadsTo, type Target } from '../timeline/links.js';
import { type Entry, MAX_PAGE, type Timeline, timeline } from '../timeline/timeline.js';

/** Of the story around an incident. Its own records and its causes are all taken. */
export const MAX_RELATED = 10_000;
/** Anyone can add one of these to an incident's custody. */
export const MAX_REFUSALS = 1000;

const IDENTITIES: ReadonlySet<Link['kind']> = new Set(['token', 'session', 'device', 'principal']);

export interface Related {
  /** In order. */
  readonly entries: readonly Entry[];
  readonly links: readonly Link[];
  readonly notes: readonly string[];
}

export function leftOut(count: number, why: string): string[] {
  return count > 0 ? [`Left out: ${counted(count, 'record')} ${why}.`] : [];
}

function read(index: CaseIndex, start: Target, links: 'none' | 'followed', max = Number.POSITIVE_INFINITY): Timeline {
  const entries: Entry[] = [];
  for (let after: string | undefined; ; ) {
    const page = timeline(index, { start, links, limit: MAX_PAGE, after });
    entries.push(...page.entries);
    after = page.next;
    if (!after || entries.length >= max) return { ...page, entries };
  }
}

/** The incident's own records, the requests and alerts that caused it, and the records of the identities behind those. */
export function relatedTo(index: CaseIndex, incident: string, inferred: boolean): Related {
  const start = { kind: 'incident', value: incident } as const;
  const [story, own] = [read(index, start, 'followed', MAX_RELATED), read(index, start, 'none').entries];
  const causes = new Set(own.flatMap(({ record }) => citedBy(record)));
  const identities = story.links.filter(({ kind, followed }) => followed && IDENTITIES.has(kind));
  const trusted = identities.filter(({ strength }) => strength === 'strong' || (inferred && strength === 'inferred'));
  const names = (links: readonly Link[], record: Fact): boolean => links.some((link) => leadsTo(link, record));

  const taken = new Map<string, Entry>();
  const left = { imported: 0, inferred: 0, other: 0 };
  for (const entry of story.entries) {
    const { id, record } = entry;
    if (record.type === 'imported') left.imported++;
    else if (record.incident === incident || causes.has(id) || names(trusted, record)) taken.set(id, entry);
    // Another incident that the story touches has other callers, who are strangers.
    else left[entry.strength === 'inferred' && !inferred ? 'inferred' : 'other']++;
  }
  // A flood of earlier requests must not push these out.
  const beyond = [...causes].filter((id) => !taken.has(id) && findById(index.database, id));
  for (const entry of [...own, ...beyond.flatMap((value) => read(index, { kind: 'record', value }, 'none').entries)])
    if (!taken.has(entry.id)) taken.set(entry.id, entry);
  const refusals = own.filter(({ record }) => record.type === 'access.refused').slice(0, -MAX_REFUSALS);
  for (const { id } of refusals) taken.delete(id);

  return {
    entries: [...taken.values()].sort((a, b) => Number(a.time > b.time) - Number(a.time < b.time)),
    links: story.links.filter((link) => link.basis === 'start' || causes.has(link.value) || trusted.includes(link)),
    notes: [
      ...(story.next ? [`Only the first ${MAX_RELATED} related records were taken.`] : []),
      ...leftOut(left.imported, 'from imported logs, which have no proof of their own'),
      ...leftOut(left.inferred, 'of a caller whom the timeline only infers'),
      ...leftOut(left.other, 'of other incidents, or with only a weak link'),
      ...leftOut(refusals.length, `of refused calls to the console, before the last ${MAX_REFUSALS}`),
      ...leftOut([...causes].filter((id) => !taken.has(id)).length, 'that it names as a cause, which no log has'),
    ],
  };
}
