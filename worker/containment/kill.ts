import { CustosError } from '../../core/errors.js';
import type { ProcessId, Target } from '../../recorder/entries/worker.js';
import { killTree, setFrozen, stillExists, thawTree } from '../host/cgroups.js';
import { membersOf, settle } from '../host/hold.js';
import { isRunning, signal } from '../host/processes.js';

export const MAX_DEATH_MS = 10_000;

/** Sends SIGKILL to all of a target, so that none of it runs again, and gives the processes that got it. */
export function strike(target: Target): ProcessId[] {
  const { cgroup } = target;
  let members = membersOf(target);
  if (members.length === 0) return members;
  // Stopped first, since a process that sees another die, or forks meanwhile, could still act.
  if (cgroup) setFrozen(cgroup, true);
  else for (const { pid } of members) signal(pid, 'SIGSTOP');
  try {
    members = membersOf({ ...target, members });
    if (cgroup) killTree(cgroup);
    for (const { pid } of members) signal(pid, 'SIGKILL');
  } finally {
    if (cgroup && stillExists(cgroup)) thawTree(cgroup);
  }
  return members;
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
