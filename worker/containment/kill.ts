import { CustosError } from '../../core/errors.js';
import type { ProcessId, Target } from '../../recorder/entries/worker.js';
import { killTree, setFrozen, stillExists, thawTree } from '../host/cgroups.js';
import { membersOf, settle } from '../host/hold.js';
import { bootId, isRunning, signal } from '../host/processes.js';

export const MAX_DEATH_MS = 10_000;
const MAX_PASSES = 100;

/** Sends SIGKILL to all of a target, so that none of it runs again, and gives the processes that got it. */
export function strike(target: Target): ProcessId[] {
  const { cgroup } = target;
  // A cgroup outlives its processes. Once all that we knew are gone, whatever is in it is a successor.
  if (![target.main, ...(target.members ?? [])].some(isRunning) || membersOf(target).length === 0) {
    if (cgroup && stillExists(cgroup) && target.boot === bootId()) thawTree(cgroup);
    return [];
  }
  let members: ProcessId[] = [];
  // Stopped first, since a process that sees another die, or forks meanwhile, could still act.
  if (cgroup) setFrozen(cgroup, true);
  try {
    members = cgroup ? membersOf(target) : stopTree(target);
    if (cgroup) killTree(cgroup);
    for (const { pid } of members) signal(pid, 'SIGKILL');
  } finally {
    if (cgroup && stillExists(cgroup)) thawTree(cgroup);
  }
  return members;
}

/** A process with a signal pending cannot complete a fork, so a pass that finds no new one has found all. */
function stopTree(target: Target): ProcessId[] {
  const stopped = new Map<number, ProcessId>();
  for (let pass = 0, size = -1; size !== stopped.size && pass < MAX_PASSES; pass++) {
    size = stopped.size;
    for (const member of membersOf({ ...target, members: [...(target.members ?? []), ...stopped.values()] })) {
      if (!stopped.has(member.pid)) signal(member.pid, 'SIGSTOP');
      stopped.set(member.pid, member);
    }
  }
  return [...stopped.values()];
}

/** Kills a target, and resolves once none of its processes is left. */
export async function kill(target: Target): Promise<void> {
  const struck = strike(target);
  const known = new Set(struck.map(({ pid }) => pid));
  const dead = (): boolean => {
    const left = membersOf({ ...target, members: struck });
    const late = left.filter(({ pid }) => !known.has(pid));
    // A supervisor may start a successor in the same cgroup once the main process is gone. That is not ours to kill.
    if (late.length > 0 && isRunning(target.main)) {
      for (const member of strike({ ...target, members: left })) {
        if (!known.has(member.pid)) struck.push(member);
        known.add(member.pid);
      }
    } else if (target.cgroup && left.length > 0) thawTree(target.cgroup);
    return !struck.some(isRunning);
  };
  if (await settle(dead, MAX_DEATH_MS)) return;
  const pids = struck
    .filter(isRunning)
    .slice(0, 10)
    .map(({ pid }) => pid);
  throw new CustosError(
    'CONTAINMENT_FAILED',
    `process ${pids.join(', ')} is still there ${MAX_DEATH_MS} ms after SIGKILL, probably in an uninterruptible wait`,
  );
}
