import { z } from 'zod';
import { now } from '../../core/clock.js';

/** A worker restates its workloads this often. */
export const CLAIM_MS = 60_000;
/** After this long, a worker that is silent counts as lost, and one that has stopped as not merely restarting. */
export const LOST_MS = 3 * CLAIM_MS;
export const STOPPED_MS = 20_000;

export const claimSchema = z.object({
  /** Of its log. It tells a worker from another that was given the same name. */
  origin: z.string(),
  workloads: z.array(z.string()),
  stopped: z.boolean().optional(),
});

/** The workloads that a worker's configuration names, and when it last said so. */
export type WorkerClaim = z.output<typeof claimSchema> & { readonly at: number };

export function hasGone({ at, stopped }: WorkerClaim): boolean {
  return now() - at > (stopped ? STOPPED_MS : LOST_MS);
}

/** Those that have not gone or, if all have, the one that was last. */
export function presentAmong(claims: Iterable<readonly [string, WorkerClaim]>): string[] {
  const all = [...claims].sort(([, a], [, b]) => b.at - a.at);
  const present = all.filter(([, claim]) => !hasGone(claim));
  return (present.length > 0 ? present : all.slice(0, 1)).map(([worker]) => worker).sort();
}
