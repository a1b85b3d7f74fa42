import { monotonic, now, within } from '../../core/clock.js';
import type { Target } from '../../recorder/entries/worker.js';
import { instanceKey, isRunning } from '../host/processes.js';
import type { Inventory } from '../inventory.js';
import type { Confined, Restraints } from './restraints.js';

const MAX_LOOK_MS = 500;

/** An instance that Custos keeps from running, or from its network. */
export interface Confinement {
  readonly kind: 'paused' | 'isolated';
  readonly workload: string;
  readonly instance: Pick<Target, 'id' | 'main' | 'container'>;
  readonly by: Confined;
}

/** Asks the runtimes what runs now, where that bears on what is confined. A slow one is not waited for. */
export async function lookAround(restraints: Restraints, inventory: Inventory, also: string[] = []): Promise<void> {
  const paused = [...restraints.paused.values()].map(({ workload }) => workload);
  // An instance of any workload may have joined a network.
  const names = restraints.isolated.size > 0 ? inventory.names : [...new Set([...paused, ...also])];
  const since = monotonic();
  await within(MAX_LOOK_MS, Promise.all(names.map((name) => inventory.refresh(name, since))));
}

/** An isolation counts for each instance in its network or, while there is none, for the one that it was meant for. */
export function confinements(restraints: Restraints, inventory: Inventory): Confinement[] {
  if (restraints.paused.size + restraints.isolated.size === 0) return [];
  restraints.prune(now());
  const meant = (kind: Confinement['kind'], by: Confined): Confinement => ({
    kind,
    workload: by.workload,
    instance: by.target,
    by,
  });
  const cutOff = inventory
    .known(() => restraints.isolated.size > 0)
    .flatMap((instance): Confinement[] => {
      const by = restraints.isolationOf(instance);
      if (!by || instanceKey(instance) === instanceKey(by.target)) return [];
      return [{ kind: 'isolated', workload: instance.name, instance, by }];
    });
  return [
    ...[...restraints.paused.values()].map((by) => meant('paused', by)),
    ...[...restraints.isolated.values()]
      .filter(
        (by) => isRunning(by.target.main) || !cutOff.some((each) => each.by === by && each.workload === by.workload),
      )
      .map((by) => meant('isolated', by)),
    ...cutOff,
  ];
}
