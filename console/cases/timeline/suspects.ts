import { clip } from '../../../core/text.js';
import { counted } from '../../../core/words.js';
import type { Database } from '../index/database.js';
import { HOUR_MICROS, MINUTE_MICROS, NOVELTY } from '../index/layout.js';
import { find } from '../index/lookup.js';
import { actorsOf, type Fact, type Key, momentOf, nameOf, principalOf, textOf, toKey } from '../records.js';

/** Who used a workload this long before an alert may have caused it. */
export const LOOK_BACK_MICROS = 5 * MINUTE_MICROS;
/** A gateway's clock may be ahead of the worker's. */
const LOOK_AHEAD_MICROS = 2_000_000;
export const MAX_REQUESTS_WEIGHED = 10_000;
const HIGH_RISK = 70;
const MAX_LISTED = 5;

/** What is known of an alert that names nobody. */
export interface Alert {
  readonly workload: string;
  readonly addresses: readonly string[];
  readonly moment: number;
}

export interface Suspect {
  /** A principal or, for requests that had none, their address. */
  readonly key: Key;
  readonly signs: readonly string[];
  /** Their last request before the alert. */
  readonly record: string;
}

export interface Suspicion {
  /** The one who stands out, if one does. */
  readonly chosen: Suspect | undefined;
  /** The others who show any sign, the likeliest first. */
  readonly others: readonly Suspect[];
  /** How many were weighed, in words. */
  readonly among: string;
  readonly incomplete: boolean;
}

const addressOf = (fact: Fact): Key => toKey('address', textOf(fact.source) ?? '');
const callerOf = (fact: Fact): Key => principalOf(fact) ?? addressOf(fact);

function groupBy(facts: readonly Fact[], name: (fact: Fact) => unknown): Map<unknown, Fact[]> {
  const groups = new Map<unknown, Fact[]>();
  for (const fact of facts) {
    const group = groups.get(name(fact)) ?? [];
    groups.set(name(fact), group);
    group.push(fact);
  }
  return groups;
}

/**
 * Weighs those who used a workload just before an alert. Having been there makes nobody a suspect. One is chosen if
 * they were alone, or alone at the alert's address, or show at least two signs and more than anyone else does.
 */
export function weigh(database: Database, { workload, addresses, moment }: Alert): Suspicion {
  const read = (back: number, more: object): { facts: Fact[]; full: boolean } => {
    const span = { from: moment - back, to: moment + LOOK_AHEAD_MICROS };
    const search = { span, limit: MAX_REQUESTS_WEIGHED, newestFirst: true, ...more };
    const { hits, full } = find(database, [{ kind: 'workload', value: workload }], search);
    return { facts: hits.map(({ fact }) => fact).filter(({ type }) => type === 'decision'), full };
  };
  const recent = read(LOOK_BACK_MICROS, {});
  // On a busy workload the latest requests cover seconds. Those that differ from the bulk reach further back.
  const unusual = [NOVELTY.first, NOVELTY.notable].flatMap(
    (novelty) => read(HOUR_MICROS, { novelty: [novelty] }).facts,
  );
  const facts = [...new Map([...recent.facts, ...unusual].map((fact) => [fact.id, fact])).values()];
  const isRecent = (fact: Fact): boolean => momentOf(fact) >= moment - LOOK_BACK_MICROS;
  const callers = [...groupBy(facts, (fact) => nameOf(callerOf(fact))).values()].filter((own) => own.some(isRecent));

  const atAddress = (fact: Fact): boolean => addresses.includes(addressOf(fact).value);
  const there = callers.filter((own) => own.some(atAddress));
  const askers = new Map(
    [...groupBy(facts, (fact) => fact.resource)].map(([path, all]) => [
      path,
      new Set(all.map((fact) => nameOf(callerOf(fact)))).size,
    ]),
  );
  const suspects = callers.map((own): Suspect => {
    const address = own.find(atAddress);
    const rare = callers.length > 1 && own.find((fact) => askers.get(fact.resource) === 1);
    const signs = [
      address &&
        `came from ${addressOf(address).value}, which the alert names${there.length > 1 ? ` and ${there.length} callers share` : ' and nobody else used'}`,
      own.some((fact) => fact.verdict === 'deny') && 'was denied',
      own.some((fact) => fact.tier === 'full') && 'set off a full capture',
      own.some((fact) => Number(fact.risk) >= HIGH_RISK) && `had a risk of ${HIGH_RISK} or more`,
      own.some((fact) => actorsOf(fact).length > 0) && 'used an exchanged token',
      [...groupBy(own, (fact) => fact.token)].some(
        ([token, uses]) => token && groupBy(uses, (fact) => fact.source).size > 1,
      ) && 'used one token from several addresses',
      rare && `alone asked for ${clip(String(rare.resource), 60)}`,
    ].filter((sign) => typeof sign === 'string');
    return { key: callerOf(own[0] as Fact), signs, record: (own[0] as Fact).id };
  });

  const ranked = suspects.toSorted((a, b) => b.signs.length - a.signs.length);
  const [first, second] = ranked;
  const standsOut = first && (!second || (first.signs.length >= 2 && first.signs.length > second.signs.length));
  const chosen = there.length === 1 ? suspects[callers.indexOf(there[0] as Fact[])] : standsOut ? first : undefined;
  return {
    chosen,
    others: ranked.filter((suspect) => suspect !== chosen && suspect.signs.length > 0).slice(0, MAX_LISTED),
    among: `${counted(callers.length, 'caller')} of ${workload} in the ${LOOK_BACK_MICROS / MINUTE_MICROS} minutes before`,
    incomplete: recent.full,
  };
}
