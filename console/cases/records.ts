import { parseTime } from '../../core/clock.js';

/** Any record or imported event. It is read by field name, so that a type unknown to this release still shows. */
export interface Fact {
  readonly id: string;
  readonly type: string;
  readonly time: string;
  readonly [field: string]: unknown;
}

export const KEY_KINDS = [
  'incident',
  'principal',
  'session',
  'trace',
  'token',
  'device',
  'address',
  'workload',
] as const;

/** What a record can be found by. `cites` is the id of another record that it names. */
export interface Key {
  readonly kind: (typeof KEY_KINDS)[number] | 'cites' | 'type' | 'verdict' | 'all';
  readonly value: string;
  /** Principals and sessions are an issuer's own. Without one, a key is any issuer's. */
  readonly iss?: string | undefined;
}

export const EVERYTHING: Key = { kind: 'all', value: '' };

export function textOf(value: unknown): string | undefined {
  return typeof value === 'string' && value !== '' ? value : undefined;
}

function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

function toPrincipal(value: unknown): Key | undefined {
  const { iss, sub = value } = (typeof value === 'object' ? (value ?? {}) : {}) as { iss?: unknown; sub?: unknown };
  return textOf(sub) ? { kind: 'principal', value: sub as string, iss: textOf(iss) } : undefined;
}

/** Never the `by` of a custody record: an investigator is no party to what they investigate. */
export function principalOf(fact: Fact): Key | undefined {
  return toPrincipal(fact.principal);
}

export function actorsOf(fact: Fact): Key[] {
  return listOf(fact.actors).flatMap((actor) => toPrincipal(actor) ?? []);
}

/** One spelling for each address, hash and trace id, whoever wrote it. */
export function toKey(kind: Key['kind'], value: string, iss?: string): Key {
  if (kind === 'token' || kind === 'trace') return { kind, value: value.toLowerCase() };
  if (kind !== 'address' || !value.includes(':')) return { kind, value, iss };
  const mapped = /^::ffff:(\d+\.\d+\.\d+\.\d+)$/i.exec(value)?.[1];
  const url = `http://[${value}]`;
  return { kind, value: mapped ?? (URL.canParse(url) ? new URL(url).hostname.slice(1, -1) : value) };
}

const CITING = ['decision', 'signal', 'mirrors'];

/** The ids of the records that a record names as its causes. */
export function citedBy(fact: Fact): string[] {
  return [...CITING.map((field) => fact[field]), ...listOf(fact.decisions)].filter(textOf) as string[];
}

export function keysOf(fact: Fact): Key[] {
  const principal = principalOf(fact);
  const keys = [...(principal ? [principal] : []), ...actorsOf(fact)];
  const add = (kind: Key['kind'], value: unknown, iss?: string): void => {
    if (textOf(value)) keys.push(toKey(kind, value as string, iss));
  };
  add('token', fact.token);
  add('session', fact.session, principal?.iss);
  add('device', fact.device);
  add('incident', fact.incident);
  add('trace', fact.trace);
  add('address', fact.source);
  for (const address of listOf(fact.addresses)) add('address', address);
  add('workload', fact.workload);
  for (const id of citedBy(fact)) add('cites', id);
  // Nearly all records are allowed decisions, which `EVERYTHING` finds as quickly.
  if (fact.type !== 'decision') add('type', fact.type);
  if (fact.verdict === 'deny') add('verdict', 'deny');
  keys.push(EVERYTHING);
  return keys;
}

export function sameKey(a: Key, b: Key): boolean {
  return a.kind === b.kind && a.value === b.value && (a.iss === undefined || b.iss === undefined || a.iss === b.iss);
}

export function hasKey(fact: Fact, key: Key): boolean {
  return keysOf(fact).some((own) => sameKey(own, key));
}

export function nameOf({ kind, value, iss }: Key): string {
  return JSON.stringify([kind, value, iss]);
}

/** Microseconds, or NaN for what is no time. */
export function microsOf(time: unknown): number {
  return typeof time === 'string' ? Math.round(parseTime(time) * 1000) : Number.NaN;
}

/** Where a record stands in a timeline: when its step happened or its cause arrived, on its writer's clock. */
export function momentOf(fact: Fact): number {
  const own = fact.type === 'imported' ? Number.NaN : microsOf(fact.at ?? fact.received);
  return Number.isNaN(own) ? microsOf(fact.time) : own;
}

/** An id is `<log>-<seq>`. */
export function splitId(id: string): { log: string; seq: number } | undefined {
  const [, log, seq] = /^(.+)-(\d{1,15})$/.exec(id) ?? [];
  return log === undefined ? undefined : { log, seq: Number(seq) };
}
