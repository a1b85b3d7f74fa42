// The barrier between capture and containment. It does no I/O and reads no clock: time comes as an event.
import type { ReleaseRule } from '../../core/config/worker.js';
import type { ReleaseReason } from '../../recorder/entries/worker.js';

export interface Barrier {
  readonly phase: 'freezing' | 'collecting' | 'committing' | 'released';
  readonly rule: ReleaseRule;
  /** Whether the release is a kill. Otherwise it is a thaw or a pause. */
  readonly kill: boolean;
}

/** `escalated` is a later signal that asks for a kill. */
export type BarrierEvent =
  'frozen' | 'hold-failed' | 'collected' | 'committed' | 'commit-failed' | 'escalated' | 'expired';

export type Effect =
  /** `arm` tells the guard how this hold must end. `strike` kills with the exit trap set, which keeps the memory. */
  | { readonly do: 'arm' | 'freeze' | 'strike' | 'collect' | 'commit' }
  | { readonly do: 'release'; readonly kill: boolean; readonly why: ReleaseReason };

export type Transition = readonly [next: Barrier, effects: readonly Effect[]];

const release = (barrier: Barrier, why: ReleaseReason): Transition => [
  { ...barrier, phase: 'released' },
  [{ do: 'release', kill: barrier.kill, why }],
];

export function open(rule: ReleaseRule, kill: boolean, capture: boolean): Transition {
  const barrier: Barrier = { phase: 'freezing', rule, kill };
  if (kill && rule === 'containment-priority') return release(barrier, 'containment-priority');
  return capture ? [barrier, [{ do: 'arm' }, { do: 'freeze' }]] : release(barrier, 'no-capture');
}

/** An event that does not fit the phase is late, and changes nothing. So there is exactly one release. */
export function step(barrier: Barrier, event: BarrierEvent): Transition {
  const { phase, rule, kill } = barrier;
  if (phase === 'released') return [barrier, []];
  if (event === 'expired') return release(barrier, 'window-ended');
  if (event === 'escalated' && !kill) {
    const next = { ...barrier, kill: true };
    if (rule === 'containment-priority') return release(next, 'containment-priority');
    return [
      next,
      rule === 'kill-first' && phase === 'collecting' ? [{ do: 'arm' }, { do: 'strike' }] : [{ do: 'arm' }],
    ];
  }
  if (phase === 'freezing' && event === 'hold-failed') return release(barrier, 'hold-failed');
  if (phase === 'freezing' && event === 'frozen') {
    return [
      { ...barrier, phase: 'collecting' },
      kill && rule === 'kill-first' ? [{ do: 'strike' }, { do: 'collect' }] : [{ do: 'collect' }],
    ];
  }
  if (phase === 'collecting' && event === 'collected') {
    return rule === 'durable-commit'
      ? [{ ...barrier, phase: 'committing' }, [{ do: 'commit' }]]
      : release(barrier, 'capture-complete');
  }
  if (phase === 'committing' && event === 'commit-failed') return release(barrier, 'commit-failed');
  return phase === 'committing' && event === 'committed' ? release(barrier, 'durable-commit') : [barrier, []];
}
