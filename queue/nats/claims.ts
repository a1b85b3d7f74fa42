import { now } from '../../core/clock.js';

/** A worker restates its workloads this often, and counts as present for three times as long. */
export const CLAIM_MS = 5 * 60_000;

/** The workloads that a worker's configuration names. */
export interface WorkerClaim {
  readonly workloads: readonly string[];
  readonly at: number;
}

/** Those that are present or, if none is, the one that was last. A worker that has been retired never says so. */
export function presentAmong(claims: Iterable<readonly [string, WorkerClaim]>): string[] {
  const all = [...claims].sort(([, a], [, b]) => b.at - a.at);
  const present = all.filter(([, { at }]) => now() - at < 3 * CLAIM_MS);
  return (present.length > 0 ? present : all.slice(0, 1)).map(([worker]) => worker).sort();
}
