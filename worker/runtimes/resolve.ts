import type { WorkloadConfig, WorkloadOf } from '../../core/config/worker.js';
import type { Target } from '../../recorder/entries/worker.js';
import { findContainerd } from './containerd.js';
import { findDocker } from './docker.js';
import { findProcess } from './process.js';
import { findRunc } from './runc.js';
import { type Found, refuse, toTarget } from './target.js';

type Find<Workload> = (workload: Workload) => Found | Promise<Found>;

const RUNTIMES: { [Name in WorkloadConfig['runtime']]: Find<WorkloadOf<Name>> } = {
  docker: findDocker,
  containerd: findContainerd,
  runc: findRunc,
  process: findProcess,
};

/** The instance of a workload that runs now. `own` are the pids of Custos's other processes. */
export async function resolveTarget(workload: WorkloadConfig, own: readonly number[] = []): Promise<Target> {
  if (process.platform !== 'linux') throw refuse('freezing and capturing a workload needs Linux');
  const find = RUNTIMES[workload.runtime] as Find<WorkloadConfig>;
  return toTarget(workload.runtime, await find(workload), own);
}

/** The same for one instance, whichever workload names it. */
export function instanceKey({ main }: Target): string {
  return `${main.pid}:${main.start}`;
}
