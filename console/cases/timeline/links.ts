import { actorsOf, type Fact, type Key, keysOf, nameOf, principalOf, sameKey } from '../records.js';

/** Links of each kind in one story. */
export const MAX_LINKS = 64;

/** `strong`: records state it. `inferred`: Custos picked the likeliest. `weak`: strangers may share it. */
export type Strength = 'strong' | 'inferred' | 'weak';

const STRENGTHS: readonly Strength[] = ['strong', 'inferred', 'weak'];

export type Basis =
  | 'start'
  | 'cause'
  | 'incident'
  | 'token'
  | 'session'
  | 'device'
  | 'principal'
  | 'actor'
  | 'trace'
  | 'address'
  | 'workload';

/** What a link leads to: all records with a key, or one record by its id. */
export type Target = Key | { readonly kind: 'record'; readonly value: string; readonly iss?: undefined };

export interface Grounds {
  readonly basis: Basis;
  /** What it rests on, in words. */
  readonly why: string;
  readonly strength?: Strength;
  /** The record that shows it. */
  readonly record?: string | undefined;
  /** False for a hint, whose records are left out. */
  readonly followed?: boolean;
  /** Keeps only the records in which a principal is the subject, or only those with no principal. */
  readonly only?: 'subject' | 'anonymous' | undefined;
}

export interface Link extends Grounds {
  /** Counted from 1. */
  readonly n: number;
  readonly kind: Target['kind'];
  readonly value: string;
  readonly iss?: string | undefined;
  /** The link by which its record was reached. */
  readonly from?: number | undefined;
  why: string;
  /** That of the weakest link between the start and this one. */
  strength: Strength;
  followed: boolean;
  only?: Grounds['only'];
}

export function weaker(a: Strength, b: Strength): Strength {
  return STRENGTHS.indexOf(a) > STRENGTHS.indexOf(b) ? a : b;
}

/** The links of one story, in the order in which they were found. */
export class Links {
  readonly all: Link[] = [];
  /** Where a limit was met, or nothing could be concluded. */
  readonly notes = new Set<string>();
  readonly #names = new Set<string>();
  readonly #hints: (() => void)[] = [];

  /** Hints are added last, so that none takes the place of a real link to the same key. */
  later(addHints: () => void): void {
    this.#hints.push(addHints);
  }

  finish(): void {
    for (const addHints of this.#hints.splice(0)) addHints();
  }

  /** Gives the link, or undefined if it is known or there are too many. */
  add(target: Target, from: Link | undefined, grounds: Grounds): Link | undefined {
    const name = nameOf(target as Key);
    if (this.#names.has(name)) return undefined;
    this.#names.add(name);
    const alike = this.all.filter(({ kind }) => kind === target.kind);
    // A log that names no issuer must not widen one issuer's principal to every issuer's.
    if (alike.some((link) => sameKey(link as Key, target as Key))) return undefined;
    if (alike.length >= MAX_LINKS) {
      this.notes.add(`Only the first ${MAX_LINKS} ${target.kind} links were taken. Narrow the time to see others.`);
      return undefined;
    }
    const strength = weaker(grounds.strength ?? 'strong', from?.strength ?? 'strong');
    const link = { n: this.all.length + 1, ...target, followed: true, ...grounds, strength, from: from?.n };
    this.all.push(link);
    return link;
  }
}

export function leadsTo(link: Link, fact: Fact, keys: readonly Key[] = keysOf(fact)): boolean {
  if (link.kind === 'record') return fact.id === link.value;
  if (!keys.some((key) => sameKey(key, link as Key))) return false;
  const principal = principalOf(fact);
  if (link.only === 'anonymous') return !principal;
  return link.only !== 'subject' || (principal !== undefined && sameKey(principal, link as Key));
}

/** The link that brings a record in: the strongest, and of those the first found. */
export function linkTo(links: readonly Link[], fact: Fact): Link | undefined {
  const keys = keysOf(fact);
  const leading = links.filter((link) => leadsTo(link, fact, keys));
  return leading.sort((a, b) => STRENGTHS.indexOf(a.strength) - STRENGTHS.indexOf(b.strength))[0];
}

/** The identities that a record names, the narrowest first, each with the grounds for following it. */
export function identitiesIn(fact: Fact): [Key, Grounds][] {
  const [principal, actors, record] = [principalOf(fact), actorsOf(fact), fact.id];
  const says =
    fact.type === 'decision' ? '' : fact.type === 'imported' ? ', by an imported log' : ", by the alert's word";
  const same = (key: Key): [Key, Grounds] => [
    key,
    { basis: key.kind as Basis, record, why: `same ${key.kind} as ${record}${says}` },
  ];
  const acting = (key: Key, why: string): [Key, Grounds] => [
    key,
    { basis: 'actor', record, why: `${why} in ${record}${says}` },
  ];
  return [
    ...keysOf(fact)
      .filter(({ kind }) => kind === 'token' || kind === 'session' || kind === 'device')
      .map(same),
    ...(principal ? [actors[0] ? acting(principal, `${actors[0].value} acts for it`) : same(principal)] : []),
    ...actors.map((actor) => acting(actor, `acts for ${principal?.value ?? 'another'}`)),
  ];
}
