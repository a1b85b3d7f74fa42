import type { WorkloadConfig } from '../core/config/worker.js';
import type { Target } from '../recorder/entries/worker.js';
import type { GuardClient } from './guard/client.js';
import { readStat } from './host/processes.js';
import { resolveTarget } from './runtimes/resolve.js';

const ASK_MS = 50;

/** Resolves a workload with what only the guard knows: its own pid, and whether a traced process is stopped by job control. */
export async function findTarget(workload: WorkloadConfig, guard: GuardClient): Promise<Target> {
  const target = await resolveTarget(workload, guard.pid === undefined ? [] : [guard.pid]);
  if (target.cgroup || readStat(target.main.pid)?.state !== 't') return target;
  return {
    ...target,
    paused: (await guard.call('isStopped', target.main.pid, ASK_MS).catch(() => false)) || undefined,
  };
}
