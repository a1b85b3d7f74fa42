import { isIP } from 'node:net';
import { DistinctTimes } from './distinct.js';
import { DEFAULT_EMPTY, fieldsOf, type Mapping, type Row } from './mapping.js';
import { type ByElement, byElement, type Element, timeResolution } from './weights.js';

const FILLED_BY_ANY = ['identityAttributes', 'action', 'resource', 'verdict'] as const satisfies Element[];

/** Counts, row by row, what a source's events hold. */
export class Census {
  rows = 0;
  events = 0;
  /** Events whose only identity is an address. */
  addresses = 0;
  /** For each field, the events that have a value in it. */
  readonly filled: Map<string, number>;
  readonly times = new DistinctTimes();
  readonly #credit = byElement(() => 0);
  readonly #mapping: Mapping;
  readonly #empty: ReadonlySet<string>;
  readonly #where: readonly [string, string][];

  constructor(mapping: Mapping) {
    this.#mapping = mapping;
    this.#empty = new Set(['', ...(mapping.empty ?? DEFAULT_EMPTY)].map((text) => text.trim().toLowerCase()));
    this.#where = Object.entries(mapping.where ?? {});
    this.filled = new Map(fieldsOf({ ...mapping, where: undefined }).map((field) => [field, 0]));
  }

  add(row: Row): void {
    this.rows++;
    if (!this.#where.every(([field, wanted]) => textOf(row(field)) === wanted)) return;
    this.events++;
    const values = new Map<string, string>();
    for (const [field, count] of this.filled) {
      const text = textOf(row(field));
      if (this.#empty.has(text.toLowerCase())) continue;
      values.set(field, text);
      this.filled.set(field, count + 1);
    }
    const { identity = [], riskContext = [], time = [] } = this.#mapping;
    const has = (field: string): boolean => values.has(field);
    if (identity.some((field) => has(field) && !isAddress(values.get(field) as string))) this.#credit.identity++;
    else if (identity.some(has)) this.addresses++;
    for (const element of FILLED_BY_ANY) if (this.#mapping[element]?.some(has)) this.#credit[element]++;
    this.#credit.riskContext += riskContext.filter(has).length;
    if (time.length > 0 && time.every(has)) this.times.add(time.map((field) => values.get(field)).join(' '));
  }

  /** From 0 to 1. */
  completeness(): ByElement {
    return {
      ...byElement((element) => this.#credit[element] / this.events),
      riskContext: this.#credit.riskContext / this.events / (this.#mapping.riskContext?.length ?? 1),
      time: timeResolution(this.events, this.times.result().distinct),
    };
  }
}

/** An object or a list is told by the values directly in it, and so is empty when they are. */
function textOf(value: unknown): string {
  if (typeof value !== 'object' || value === null) return String(value ?? '').trim();
  const inner = (each: unknown): string =>
    typeof each === 'object' && each !== null ? Object.keys(each).join() : textOf(each);
  return Object.values(value).map(inner).filter(Boolean).join(' ');
}

/** With or without a port. */
function isAddress(text: string): boolean {
  return isIP(text) !== 0 || isIP(/^(?:\[(.+)\]|([\d.]+))(?::\d+)?$/.exec(text)?.slice(1).join('') ?? '') !== 0;
}
