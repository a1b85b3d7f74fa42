import type { Config } from '../../core/config/load.js';
import type { WorkloadConfig } from '../../core/config/worker.js';

export function workloadNamed({ workloads }: Config, name: string | undefined): WorkloadConfig | undefined {
  return name !== undefined && Object.hasOwn(workloads, name) ? workloads[name] : undefined;
}

/** What a job may ask for: the workload's own list or, without one, what rules in the worker's file name for it. */
export function permittedActions(config: Config, name: string | undefined): readonly string[] {
  const rules = config.routes.filter(({ workload }) => workload === name).flatMap(({ capture }) => capture);
  return workloadNamed(config, name)?.contain ?? rules.flatMap(({ contain }) => contain);
}
