import { now } from '../../core/clock.js';

/** What the store has yet to take. */
export interface Backlog {
  readonly objects: number;
  readonly ageSeconds: number;
}

/** From the time at which each object began to wait. */
export function backlogOf(times: readonly number[]): Backlog {
  const at = now();
  return { objects: times.length, ageSeconds: (at - times.reduce((a, b) => Math.min(a, b), at)) / 1000 };
}
