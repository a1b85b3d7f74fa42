import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../../core/clock.js';
import { CustosError } from '../../core/errors.js';
import type { ProcessId, Target } from '../../recorder/entries/worker.js';
import { isFreezing, isFrozen, pidsIn, setFrozen, stillExists } from './cgroups.js';
import { bootId, identify, isRunning, readStat, signal, threadsOf, withDescendants } from './processes.js';

/** A task in an uninterruptible wait cannot be frozen. After this long, the rest is captured without it. */
export const MAX_FREEZE_MS = 1000;
/** A timer cannot wait for less than a millisecond, and most freezes take less. Sleeping leaves the processor to the tasks that must stop. */
const NAPPING_MS = 3;
const NAP = new Int32Array(new SharedArrayBuffer(4));

/** Sleeps for a tenth of a millisecond, without returning to the event loop. */
export function nap(): void {
  Atomics.wait(NAP, 0, 0, 0.1);
}

/** Polls until `done`, and tells whether that came before the limit. */
export async function settle(done: () => boolean, limitMs: number, abort?: AbortSignal): Promise<boolean> {
  const began = monotonic();
  while (!abort?.aborted) {
    if (done()) return true;
    const waited = monotonic() - began;
    if (waited > limitMs) break;
    if (waited < NAPPING_MS) nap();
    else await delay(Math.min(20, waited / 10));
  }
  return false;
}

/** The live processes of a target. None, once it has been replaced or the host has rebooted. */
export function membersOf(target: Target): ProcessId[] {
  if (target.boot !== bootId()) return [];
  const { cgroup, main, members = [] } = target;
  if (cgroup && !stillExists(cgroup)) return [];
  const roots = cgroup ? [] : [main, ...members].filter(isRunning).map(({ pid }) => pid);
  return (cgroup ? pidsIn(cgroup) : withDescendants(roots)).flatMap((pid) => identify(pid) ?? []);
}

export interface Held {
  readonly method: 'cgroup-v1' | 'cgroup-v2' | 'sigstop';
  /** False if some task had still not stopped when the wait ended. */
  readonly complete: boolean;
  readonly members?: ProcessId[] | undefined;
}

/** Stops a target. Once `abort` fires nothing more is stopped, so a release that follows it is final. */
export async function freeze(target: Target, abort?: AbortSignal): Promise<Held> {
  const { cgroup } = target;
  if (cgroup ? target.boot !== bootId() || !stillExists(cgroup) : membersOf(target).length === 0) {
    throw new CustosError('HOLD_FAILED', 'the workload ended before it could be frozen');
  }
  if (cgroup) {
    const frozen = (): boolean => {
      // On v1, asking again reaches tasks that were forked meanwhile.
      setFrozen(cgroup, true);
      return isFrozen(cgroup) || !stillExists(cgroup);
    };
    return { method: `cgroup-v${cgroup.version}`, complete: await settle(frozen, MAX_FREEZE_MS, abort) };
  }
  let members: ProcessId[] = [];
  // A process may fork until it has stopped, so the tree is whole only when a pass finds all stopped and none new.
  const stopped = (): boolean => {
    const allStopped = members.length > 0 && members.every(({ pid }) => isStopped(pid));
    const known = new Set(members.map(({ pid }) => pid));
    members = membersOf({ ...target, members });
    const running = members.filter(({ pid }) => !known.has(pid) || !isStopped(pid));
    for (const { pid } of running) signal(pid, 'SIGSTOP');
    return members.length === 0 || (allStopped && running.length === 0);
  };
  const complete = await settle(stopped, MAX_FREEZE_MS, abort);
  return { method: 'sigstop', complete, members };
}

export function isStopped(pid: number): boolean {
  return threadsOf(pid).every((tid) => 'TtZX'.includes(readStat(tid)?.state ?? 'X'));
}

export function isStillHeld(target: Target): boolean {
  return target.cgroup ? isFreezing(target.cgroup) : membersOf(target).every(({ pid }) => isStopped(pid));
}

/** Whether any of it is stopped, as after a pause that some task did not heed. */
export function isPartlyHeld(target: Target): boolean {
  return target.cgroup ? isFreezing(target.cgroup) : membersOf(target).some(({ pid }) => isStopped(pid));
}

/** Whether it is paused now. Undefined where it is traced and at a stop, which only its tracer can explain. */
export function isPaused({ cgroup, main }: Pick<Target, 'cgroup' | 'main'>): boolean | undefined {
  if (cgroup) return isFreezing(cgroup);
  const state = readStat(main.pid)?.state;
  return state === 't' ? undefined : state === 'T' && isStopped(main.pid);
}

export function thaw(target: Target): void {
  if (target.paused || target.boot !== bootId()) return;
  if (!target.cgroup) for (const { pid } of membersOf(target).reverse()) signal(pid, 'SIGCONT');
  else if (stillExists(target.cgroup)) setFrozen(target.cgroup, false);
}
