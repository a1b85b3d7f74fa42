import { now } from '../../core/clock.js';
import { classNamed } from '../../core/config/classes.js';
import type { Artifact, Holding } from '../../vault/catalog.js';
import { lockTime } from '../../vault/s3/lock-time.js';
import type { Store, Version } from '../../vault/s3/store.js';
import type { Custody } from '../custody.js';

/** One object's change, which the store has yet to take. */
export interface Chore {
  readonly name: string;
  /** Since when it has been due, where the logs say. */
  readonly since?: number;
  /** Absent where it is another process's to do, or cannot be done yet. */
  readonly run?: () => Promise<void>;
}

/** What is known of an object's lock. `held` is undefined until the store has been asked. */
export interface Known {
  until: number;
  held: boolean | undefined;
}

/** A lock cannot be taken back, so it follows only the periods that two people have approved. */
export function lockEnd({ config, state }: Custody, { tier }: Holding, artifact: Artifact): number {
  const { retention } = state;
  if (!tier || !retention || !classNamed(config, artifact.class)) return 0;
  const period = retention.inForce[`${artifact.class ?? 'default'}.${tier}`] ?? retention.inForce[tier];
  return lockTime(Math.max(retention.since, artifact.sealedAt) + period);
}

/** Brings an object's lock and legal hold to what is wanted, if they may differ from it. */
export function relock(store: Store, object: Version, known: Known, until: number, isHeld: () => boolean): Chore[] {
  if (!store.locks || (known.held === isHeld() && until <= Math.max(known.until, now()))) return [];
  const run = async (): Promise<void> => {
    const standing = await store.standingOf(object);
    // Asked anew, since a hold may have been placed or lifted while this waited its turn.
    const held = isHeld();
    // A hold that Custos never placed is somebody else's to lift.
    if (standing.held !== held && (held || known.held !== false)) {
      known.held = undefined;
      await store.hold(object, held);
    }
    if (until > standing.until) await store.lock(object, until, standing.until > now() ? standing.mode : undefined);
    Object.assign(known, { held, until: Math.max(until, standing.until) });
  };
  return [{ name: `${object.path} ${object.version}`, run }];
}
