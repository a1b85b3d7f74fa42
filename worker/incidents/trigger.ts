import { now } from '../../core/clock.js';
import { needsWorkload } from '../../core/config/actions.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import type { Cause, Opened, Severity, Target } from '../../recorder/entries/worker.js';
import { containmentOf, type Incident } from '../../recorder/incidents.js';
import type { Context } from '../context.js';

/** A reason to capture or contain, from any source. One about an identity alone has no workload. */
export interface Trigger {
  readonly name: string | undefined;
  readonly workload: WorkloadConfig | undefined;
  readonly tier: Opened['tier'];
  readonly severity: Severity;
  /** Whose share of the budget pays. */
  readonly identity: string | undefined;
  readonly cause: Omit<Cause, 'received'>;
  /** The instance, where the source knows it. */
  readonly target?: Target | undefined;
  /** Why it may touch nothing, though it is still recorded. */
  readonly void?: string | undefined;
  readonly dryRun?: boolean | undefined;
  /** A detector's own bytes. */
  readonly alert?: Buffer | undefined;
}

/** Why a trigger's workload is out of reach, if it is. */
export type Obstacle = string | undefined;

/** The containment that a trigger gets of what it asks for. `joining` is the incident that it will be part of. */
export function grant(
  { ledger, settings }: Context,
  { name = '', workload, cause, dryRun, void: voided }: Trigger,
  obstacle: Obstacle,
  joining: Incident | undefined,
): Pick<Cause, 'contain' | 'withheld' | 'wouldContain'> {
  let [contain, withheld] = [cause.contain, cause.withheld];
  const withhold = (why: string | undefined, which: (action: string) => boolean): void => {
    if (why === undefined || !contain.some(which)) return;
    [contain, withheld] = [contain.filter((action) => !which(action)), why];
  };
  const permitted: readonly string[] | undefined = workload?.contain;
  const cooling =
    cause.cause === 'request' &&
    !(joining && containmentOf(joining).some(needsWorkload)) &&
    now() - (ledger.contained.get(name) ?? Number.NEGATIVE_INFINITY) < (workload?.cooldown ?? 0);
  withhold(voided, () => true);
  withhold(permitted && 'not-permitted', (action) => !permitted?.includes(action));
  // A pod outlives its container, so one that has ended can still be evicted.
  withhold(obstacle, (action) => needsWorkload(action) && !(obstacle === 'ended' && action === 'evict'));
  withhold(cooling ? 'cooldown' : undefined, needsWorkload);
  // An operator's order is no rehearsal.
  const rehearsed = cause.cause !== 'operator' && (dryRun || workload?.dryRun || settings.dryRun);
  return rehearsed && contain.length > 0
    ? { contain: [], withheld: 'dry-run', wouldContain: contain }
    : { contain, withheld };
}
