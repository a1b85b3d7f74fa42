import { counted } from '../../../core/words.js';
import type { Database } from '../index/database.js';
import { find, findById, type Span } from '../index/lookup.js';
import { citedBy, type Fact, type Key, keysOf, momentOf, nameOf, principalOf, textOf } from '../records.js';
import { identitiesIn, type Link, type Links, MAX_LINKS } from './links.js';
import { MAX_REQUESTS_WEIGHED, type Suspect, weigh } from './suspects.js';

const MAX_READ = 1000;
/** Alerts of one incident for which the callers are weighed. */
const MAX_WEIGHINGS = 3;

/** Gets from an incident, an alert or any other record to the first identities of its story. */
export class Leads {
  readonly #database: Database;
  readonly #links: Links;
  readonly #span: Span;
  #weighings = 0;

  constructor(database: Database, links: Links, span: Span) {
    this.#database = database;
    this.#links = links;
    this.#span = span;
  }

  fromIncident(link: Link): void {
    const { hits } = find(this.#database, [link as Key], { limit: MAX_READ });
    const causes = hits.map(({ fact }) => fact).filter(({ type }) => /^incident\.(opened|joined)$/.test(type));
    for (const cause of causes.slice(0, MAX_LINKS)) {
      let explained = false;
      for (const id of citedBy(cause).slice(0, MAX_LINKS + 1)) {
        const cited = findById(this.#database, id)?.fact;
        if (!cited) this.#links.notes.add(`${id}, a cause of incident ${link.value}, is in no log here.`);
        const grounds = { basis: 'cause', record: cause.id, why: `${cause.id} names it as a cause` } as const;
        const next = cited && this.#links.add({ kind: 'record', value: id }, link, grounds);
        if (next) this.#whoIsBehind(cited, next);
        explained ||= cited !== undefined;
      }
      if (!explained) this.#whoIsBehind(cause, link);
    }
  }

  fromRecord(fact: Fact, link: Link): void {
    const citing = find(this.#database, [{ kind: 'cites', value: fact.id }], { limit: MAX_READ }).hits;
    if (/^(decision|imported|signal)$/.test(fact.type) || !textOf(fact.incident)) this.#whoIsBehind(fact, link);
    for (const each of [fact, ...citing.map((hit) => hit.fact)]) {
      const value = textOf(each.incident);
      const why = each === fact ? `${fact.id} belongs to it` : `${each.id} names ${fact.id} as its cause`;
      const incident =
        value && this.#links.add({ kind: 'incident', value }, link, { basis: 'incident', record: each.id, why });
      // A batch of evidence holds the requests of strangers, so one request's incident leads no further.
      if (incident && fact.type !== 'decision') this.fromIncident(incident);
    }
  }

  /** The identities in a trace's requests. A caller can choose any trace id, so a chosen one is a weak link. */
  fromTrace(trace: Key, from: Link): boolean {
    const facts = this.#requests(trace);
    const own = facts.filter(({ traceFrom, type }) => type === 'decision' && traceFrom !== 'client');
    for (const fact of own)
      for (const [key, grounds] of identitiesIn(fact))
        this.#links.add(key, from, { ...grounds, why: `${grounds.why}, where a gateway began the trace` });
    return own.length > 0 || this.#ifOneCaller(facts, from, 'trace', 'a trace id that the caller chose');
  }

  #whoIsBehind(fact: Fact, link: Link): void {
    const identities = identitiesIn(fact);
    for (const [key, grounds] of identities) this.#links.add(key, link, grounds);
    if (identities.length > 0) return;
    const keys = keysOf(fact);
    const addresses = keys.filter(({ kind }) => kind === 'address');
    if (fact.type === 'decision' || fact.type === 'imported') {
      const why = `requests without an identity from the address of ${fact.id}`;
      for (const key of addresses)
        this.#links.add(key, link, { basis: 'address', strength: 'weak', only: 'anonymous', record: fact.id, why });
      return;
    }
    const trace = keys.find(({ kind }) => kind === 'trace');
    if (trace && this.fromTrace(trace, link)) return;
    const workload = textOf(fact.workload);
    const hint = {
      basis: 'address',
      strength: 'weak',
      followed: false,
      record: fact.id,
      why: `${fact.id} names it`,
    } as const;
    this.#links.later(() => {
      for (const key of addresses) this.#links.add(key, link, hint);
    });
    if (workload) this.#fromWorkload(fact, link, workload, addresses);
    else
      for (const key of addresses)
        this.#ifOneCaller(this.#requests(key), link, 'address', `${key.value}, which ${fact.id} names`);
  }

  #fromWorkload(alert: Fact, link: Link, workload: string, addresses: readonly Key[]): void {
    const { notes } = this.#links;
    if (++this.#weighings > MAX_WEIGHINGS) {
      notes.add(
        `Callers were weighed only for the first ${MAX_WEIGHINGS} alerts. Start from a later one to weigh them for it.`,
      );
      return;
    }
    const { chosen, others, among, incomplete } = weigh(this.#database, {
      workload,
      addresses: addresses.map(({ value }) => value),
      moment: momentOf(alert),
    });
    const add = ({ key, signs, record }: Suspect, followed: boolean): void => {
      const why = `${followed ? 'stands out among' : 'one of'} ${among} ${alert.id}: ${signs.join('; ') || 'there was no other'}`;
      const only = key.kind === 'address' ? 'anonymous' : undefined;
      this.#links.add(key, link, {
        basis: 'workload',
        strength: followed && !only ? 'inferred' : 'weak',
        followed,
        only,
        record,
        why,
      });
    };
    if (chosen) add(chosen, true);
    this.#links.later(() => {
      for (const other of others) add(other, false);
    });
    notes.add(
      chosen
        ? `${alert.id} names no identity. That ${chosen.key.value} caused it is inferred from their requests, and no record proves it.`
        : `${alert.id} names no identity, and nobody stands out among ${among} it. Nobody's requests are shown: start from the workload, or from a hint.`,
    );
    if (incomplete)
      notes.add(
        `Of the routine requests before ${alert.id}, the last ${counted(MAX_REQUESTS_WEIGHED, 'record')} and each caller's first were weighed.`,
      );
  }

  #requests(key: Key): Fact[] {
    const { hits } = find(this.#database, [key], { limit: MAX_READ, span: this.#span, newestFirst: true });
    return hits.map(({ fact }) => fact).filter((fact) => principalOf(fact) && /^(decision|imported)$/.test(fact.type));
  }

  /** A key that strangers may share leads on only if it singles somebody out. */
  #ifOneCaller(facts: readonly Fact[], from: Link, basis: 'trace' | 'address', what: string): boolean {
    const callers = [...new Map(facts.map((fact) => [nameOf(principalOf(fact) as Key), fact])).values()];
    const followed = callers.length === 1 && facts.length < MAX_READ;
    const why = `${followed ? 'the only principal' : `one of ${counted(callers.length, 'principal')}`} with ${what}`;
    const add = (): void => {
      for (const fact of callers.slice(0, 5))
        this.#links.add(principalOf(fact) as Key, from, { basis, strength: 'weak', followed, record: fact.id, why });
    };
    if (followed) add();
    else this.#links.later(add);
    return followed;
  }
}
