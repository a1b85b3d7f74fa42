import type { WorkloadConfig, WorkloadOf } from '../../core/config/worker.js';
import type { Pod } from '../../recorder/entries/signals.js';
import { coversPod, findContainerd, selectPods } from './containerd.js';
import { findDocker, selectDocker } from './docker.js';
import { findProcess } from './process.js';
import { findRunc } from './runc.js';
import { type Found, refuse } from './target.js';

type Find<Workload> = (workload: Workload) => Found | Promise<Found>;

const RUNTIMES: { [Name in WorkloadConfig['runtime']]: Find<WorkloadOf<Name>> } = {
  docker: findDocker,
  containerd: findContainerd,
  runc: findRunc,
  process: findProcess,
};

function requireLinux(): void {
  if (process.platform !== 'linux') throw refuse('freezing and capturing a workload needs Linux');
}

/** The one instance of a workload that runs now. */
export async function findInstance(workload: WorkloadConfig): Promise<Found> {
  requireLinux();
  return (RUNTIMES[workload.runtime] as Find<WorkloadConfig>)(workload);
}

/** Whether it is declared by a label or by a pattern of pods, and so may have any number of instances. */
export function isSelector(workload: WorkloadConfig): boolean {
  if (workload.runtime === 'docker') return workload.label !== undefined;
  return workload.runtime === 'containerd' && (workload.pod !== undefined || workload.container === undefined);
}

/** All the instances of a workload that run now. `known` are those of an earlier answer that still do, and `passedOver` hears why one was left out. */
export async function findInstances(
  workload: WorkloadConfig,
  known: readonly Found[] = [],
  passedOver: (error: unknown) => void = () => {},
): Promise<Found[]> {
  requireLinux();
  if (!isSelector(workload)) return [await findInstance(workload)];
  return workload.runtime === 'docker'
    ? selectDocker(workload, known, passedOver)
    : selectPods(workload as WorkloadOf<'containerd'>, known, passedOver);
}

export function mayCover(workload: WorkloadConfig, pod: Pod): boolean {
  return (
    workload.runtime === 'runc' ||
    (workload.runtime === 'containerd' && (!isSelector(workload) || coversPod(workload, pod)))
  );
}
