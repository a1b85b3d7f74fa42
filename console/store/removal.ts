import { formatTime, now } from '../../core/clock.js';
import { codeOf } from '../../core/errors.js';
import type { Holding, Placed } from '../../vault/catalog.js';
import { unremoved } from '../../vault/masters.js';
import type { Store, Version } from '../../vault/s3/store.js';
import type { Custody } from '../custody.js';

/** Why masters whose deletion or expiry is on record are still there. */
export interface Removal {
  readonly waitsFor: 'lock' | 'hold' | 'store';
  readonly lockedUntil?: string | undefined;
  readonly message: string;
}

export function waitingFor(waitsFor: Removal['waitsFor'], lockedUntil?: string): Removal {
  const when = {
    lock: `are locked in the store until ${lockedUntil?.slice(0, 19)}Z, and will be removed then`,
    hold: 'stay in the store until the legal hold is lifted',
    store: 'will be removed as soon as the store has them, answers, and their lock has ended',
  }[waitsFor];
  return { waitsFor, lockedUntil, message: `The masters can no longer be read. They ${when}.` };
}

export function removalOf({ state }: Custody, holding: Holding): Removal | undefined {
  const left = unremoved(holding);
  if (left.length === 0) return undefined;
  if (state.tables.holds.has(holding.id)) return waitingFor('hold');
  const until = left.reduce((latest, { deferred = 0, until }) => Math.max(latest, deferred, until), 0);
  return until > now() ? waitingFor('lock', formatTime(until)) : waitingFor('store');
}

/**
 * Removes each version of an object whose lock has ended: a repeated upload leaves more than the one on
 * record. Gives the time at which the next can go, or 0 if none is left.
 */
export async function removeVersions(
  store: Store,
  object: Omit<Version, 'version'>,
  remove: (version: Version) => Promise<void>,
): Promise<number> {
  const locks: number[] = [];
  for await (const each of store.list(object.path, object.store)) {
    if (each.path !== object.path) continue;
    try {
      const until = each.size === undefined ? 0 : (await store.standingOf(each)).until;
      if (until > now()) locks.push(until);
      else await remove(each);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
    }
  }
  return locks.length > 0 ? locks.reduce((a, b) => Math.min(a, b)) : 0;
}

/** Removes a master from the store, or records until when it cannot be. Not for use inside `decide`. */
export async function removePlaced(custody: Custody, store: Store, incident: string, placed: Placed): Promise<void> {
  // The deletion alone is a decision, so that no legal hold can pass it and an outage keeps nobody waiting.
  const until = await removeVersions(store, placed, (version) =>
    custody.decide(() => {
      if (custody.state.tables.holds.has(incident)) throw new Error('a legal hold has been placed');
      return store.remove(version);
    }),
  );
  const about = { incident, artifact: placed.artifact, version: placed.version };
  await custody.decide(async () => {
    if (placed.removed || placed.deferred === until) return;
    await custody.record(
      until
        ? { type: 'evidence.locked', ...about, lockedUntil: formatTime(until) }
        : { type: 'evidence.removed', ...about },
    );
    await custody.catalog.catchUp();
  });
}
