// The periodic baseline: `runc checkpoint` at a steady cadence, no worker, and a kill at the signal.
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../../core/clock.js';
import type { Values } from '../benchmark.js';
import type { Containers } from './containers.js';
import { imagesIn, search } from './search.js';
import { goneAt } from './trial.js';
import type { Victim } from './victim.js';

/** How long the connection has been open when the signal comes. */
export const CONNECTION_MS = 500;
/** The signal comes no sooner than this after the first snapshot began, so that there is always one to fall back on. */
const FIRST_MS = 1000;

/** Times are from the trial's first snapshot. */
export interface Plan {
  readonly snapshots: readonly number[];
  readonly signal: number;
}

/** `phase`, from 0 to 1, is where in a cycle of snapshots the signal falls. */
export function planOf(cadenceMs: number, phase: number): Plan {
  const signal = FIRST_MS + phase * cadenceMs;
  return { signal, snapshots: Array.from({ length: Math.ceil(signal / cadenceMs) }, (_, index) => index * cadenceMs) };
}

/** When each trial is to begin, so that all wait together and yet no two snapshots begin within `slotMs`. */
export function stagger(plans: readonly Plan[], slotMs: number): number[] {
  const taken: number[] = [];
  return plans.map(({ snapshots }) => {
    const clashes = (start: number): boolean =>
      snapshots.some((time) => taken.some((other) => Math.abs(start + time - other) < slotMs));
    let start = 0;
    while (clashes(start)) start += slotMs;
    taken.push(...snapshots.map((time) => start + time));
    return start;
  });
}

export async function periodicTrial(
  containers: Containers,
  victim: Victim,
  plan: Plan,
  { start, scratch }: { readonly start: number; readonly scratch: string },
): Promise<Values> {
  const folder = mkdtempSync(join(scratch, 'snapshots-'));
  const at = (time: number): Promise<void> => delay(Math.max(0, start + time - monotonic()));
  const taken: { images: string; began: number; ended: number }[] = [];
  let signalled = Number.POSITIVE_INFINITY;
  const snapshot = async (): Promise<void> => {
    for (const time of plan.snapshots) {
      await at(time);
      const [images, began] = [join(folder, String(time)), monotonic()];
      if (began > signalled) return;
      if (await containers.checkpoint(victim, images)) taken.push({ images, began, ended: monotonic() });
      else if (monotonic() < signalled) throw new Error('a snapshot failed that the kill had not cut off');
    }
  };
  const intrude = async (): Promise<number> => {
    await at(plan.signal - CONNECTION_MS);
    // A snapshot under way holds the victim up, but not the signal.
    const attack = victim.attack().catch(() => {});
    await at(plan.signal);
    signalled = monotonic();
    victim.kill();
    await attack;
    return goneAt(victim);
  };
  try {
    const [gone] = await Promise.all([intrude(), snapshot()]);
    const last = taken.at(-1);
    const images = taken.flatMap((each) => imagesIn(each.images).map((image) => ({ ...image, in: each.images })));
    const bytes = images.reduce((sum, image) => sum + statSync(join(image.in, image.artifact)).size, 0);
    return {
      ...(await search(images, victim)),
      goneMs: gone - signalled,
      signalAtMs: signalled - start,
      snapshots: taken.length,
      snapshotMs: taken[0] && taken[0].ended - taken[0].began,
      snapshotAgeMs: last && Math.max(0, signalled - last.ended),
      snapshotBytes: last && bytes / taken.length,
    };
  } finally {
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  }
}
