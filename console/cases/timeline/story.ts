import { counted } from '../../../core/words.js';
import type { Database } from '../index/database.js';
import { HOUR_MICROS, NOVELTY } from '../index/layout.js';
import { find, findById, type Span } from '../index/lookup.js';
import { type Fact, type Key, momentOf, nameOf, principalOf, sameKey, textOf } from '../records.js';
import { addHints } from './hints.js';
import { Leads } from './leads.js';
import { identitiesIn, type Link, type Links, leadsTo, MAX_LINKS } from './links.js';

/** A device, session or actor that serves more principals than this is taken for shared, like a kiosk or a service. */
export const MAX_SHARERS = 3;
/** For each link: this many first records of an identity, and as many denies, captures and alerts. */
export const MAX_READ = 1000;

const IDENTITIES: ReadonlySet<Link['kind']> = new Set(['token', 'session', 'device', 'principal']);
const NAMING = /^(decision|imported|signal)$/;

/** Finds all that is linked to the first link, breadth first. */
export function followLinks(database: Database, links: Links, given: Span): void {
  // The record that first shows an identity in an hour may lie before the span, and its repeats inside it.
  const span = { ...given, from: Math.floor(given.from / HOUR_MICROS) * HOUR_MICROS };
  const start = links.all[0] as Link;
  const leads = new Leads(database, links, span);
  if (start.kind === 'incident') leads.fromIncident(start);
  if (start.kind === 'record') leads.fromRecord(findById(database, start.value)?.fact as Fact, start);
  if (start.kind === 'trace') leads.fromTrace(start as Key, start);

  const known = links.all.length;
  const seen = new Set<string>();
  const requests = new Map<Fact, Link>();
  for (const link of links.all) {
    if (link.kind === 'incident' && link.n > known) addAlerts(database, links, link);
    if (!IDENTITIES.has(link.kind)) continue;
    const facts = unlessShared(link, read(database, links, link, span), links).filter(({ id }) => !seen.has(id));
    for (const fact of facts) {
      seen.add(fact.id);
      if (!NAMING.test(fact.type)) continue;
      if (fact.type !== 'signal') requests.set(fact, link);
      for (const [key, grounds] of identitiesIn(fact)) links.add(key, link, grounds);
    }
    addIncidents(database, links, link, facts);
  }
  links.finish();
  addHints(database, links, requests, span);
}

/** Oldest first, so that a link names the record in which its key first appears. */
function read(database: Database, links: Links, link: Link, span: Span): Fact[] {
  const found = [NOVELTY.first, NOVELTY.notable].map((novelty) =>
    find(database, [link as Key], { span, limit: MAX_READ, novelty: [novelty], newestFirst: true }),
  );
  if (found.some(({ full }) => full))
    links.notes.add(
      `Links were looked for only in the latest records of ${link.kind} ${link.value}. Narrow the time to see others.`,
    );
  return found
    .flatMap(({ hits }) => hits)
    .sort((a, b) => a.time - b.time)
    .map(({ fact }) => fact);
}

/** The records through which a link leads on. A key that many share would take in all of them, so it leads nowhere. */
function unlessShared(link: Link, facts: Fact[], links: Links): Fact[] {
  const principals = facts.flatMap((fact) => principalOf(fact) ?? []).filter((key) => !sameKey(key, link as Key));
  // A refused token has no principal. Many clients send the same wrong one, such as "undefined".
  const refused = link.kind === 'token' && principals.length === 0;
  const sharers = new Set(
    refused ? facts.map(({ source }) => source) : principals.map((key) => nameOf({ ...key, iss: undefined })),
  ).size;
  if (sharers <= MAX_SHARERS) return facts;
  const shared = `${link.kind === 'principal' ? 'acts for' : 'is shared by'} ${counted(sharers, refused ? 'caller' : 'principal')}`;
  if (link.basis === 'start') {
    links.notes.add(`This ${link.kind} ${shared}, whose other records are left out.`);
    return link.kind === 'principal' ? facts.filter((fact) => leadsTo({ ...link, only: 'subject' }, fact)) : [];
  }
  if (link.kind === 'principal' && link.basis !== 'actor') {
    Object.assign(link, { only: 'subject', why: `${link.why}; it ${shared}, and those requests are left out` });
    return facts.filter((fact) => leadsTo(link, fact));
  }
  Object.assign(link, { followed: false, strength: 'weak', why: `${link.why}, but it ${shared}` });
  return [];
}

/** The incidents that these records belong to or caused. Their other causes may be strangers', and are not followed. */
function addIncidents(database: Database, links: Links, link: Link, facts: readonly Fact[]): void {
  const causes = facts.filter(({ type, tier }) => type === 'signal' || (type === 'decision' && tier !== 'routine'));
  const latest = causes.slice(-MAX_LINKS);
  if (latest.length < causes.length)
    links.notes.add(
      `Incidents were looked for only for the last ${MAX_LINKS} captured requests and alerts of ${link.kind} ${link.value}.`,
    );
  const citing = latest.flatMap((cause) => {
    const span = { from: momentOf(cause) - HOUR_MICROS, to: momentOf(cause) + 24 * HOUR_MICROS };
    const { hits } = find(database, [{ kind: 'cites', value: cause.id }], {
      span,
      limit: 16,
      novelty: [NOVELTY.notable],
    });
    return hits.map(({ fact }) => ({ fact, why: `${fact.id} names ${cause.id} as a cause` }));
  });
  for (const { fact, why } of [
    ...citing,
    ...facts.map((fact) => ({ fact, why: `its record ${fact.id} names the same ${link.kind}` })),
  ]) {
    const value = textOf(fact.incident);
    if (value) links.add({ kind: 'incident', value }, link, { basis: 'incident', record: fact.id, why });
  }
}

function addAlerts(database: Database, links: Links, incident: Link): void {
  for (const { fact } of find(database, [incident as Key], { limit: MAX_LINKS }).hits) {
    const value = textOf(fact.signal);
    if (value)
      links.add({ kind: 'record', value }, incident, {
        basis: 'cause',
        record: fact.id,
        why: `${fact.id} names it as a cause`,
      });
  }
}
