import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../core/clock.js';
import type { Config } from '../core/config/load.js';
import type { WorkloadConfig } from '../core/config/worker.js';
import type { ProcessId, Target } from '../recorder/entries/worker.js';
import type { GuardClient } from './guard/client.js';
import { isPaused } from './host/hold.js';
import { identify, instanceKey, isRunning } from './host/processes.js';
import { findInstance, findInstances } from './runtimes/resolve.js';
import { type Found, type Miss, missOf, toTarget } from './runtimes/target.js';

/** A runtime is asked about one workload no more often than this, unless it is urgent. */
export const ASK_GAP_MS = 100;
const ASK_GUARD_MS = 50;
const NONE_RUNS: Miss = { kind: 'absent', reason: 'nothing that it covers is running' };

/** One running container or process tree of a workload. */
export interface Instance extends Found {
  readonly name: string;
  readonly workload: WorkloadConfig;
  readonly main: ProcessId;
}

interface Shelf {
  readonly name: string;
  readonly workload: WorkloadConfig;
  instances: Instance[];
  miss: Miss | undefined;
  /** When the question that `instances` answers was put, on the monotonic clock. */
  asOf: number;
  asking: Promise<void> | undefined;
}

/** What runs now under each workload's name. Any number of alerts cost a runtime a few questions a second. */
export class Inventory {
  readonly #shelves = new Map<string, Shelf>();
  readonly #guard: GuardClient;

  constructor({ workloads }: Config, guard: GuardClient) {
    this.#guard = guard;
    for (const [name, workload] of Object.entries(workloads)) {
      const asOf = Number.NEGATIVE_INFINITY;
      this.#shelves.set(name, { name, workload, instances: [], miss: undefined, asOf, asking: undefined });
    }
  }

  get names(): string[] {
    return [...this.#shelves.keys()];
  }

  /** Those last seen that pass `test` and still run. One that two workloads cover belongs to the first. */
  known(test: (instance: Instance) => boolean): Instance[] {
    const found = new Map<string, Instance>();
    for (const { instances } of this.#shelves.values()) {
      for (const instance of instances)
        if (test(instance) && !found.has(instanceKey(instance)) && isRunning(instance.main))
          found.set(instanceKey(instance), instance);
    }
    return [...found.values()];
  }

  /** Why the runtime's last answer had no instance. */
  problemOf(name: string): string | undefined {
    return this.#shelves.get(name)?.miss?.reason;
  }

  /** Why one of these workloads may have an instance that is not known, if one may. */
  doubtAbout(names: readonly string[]): Miss | undefined {
    for (const name of names) {
      const miss = this.#shelves.get(name)?.miss;
      if (miss && miss.kind !== 'absent') return { ...miss, reason: `${name}: ${miss.reason}` };
    }
    return undefined;
  }

  /** Resolves once what is known of a workload is no older than `since`, on the monotonic clock. */
  async refresh(name: string, since: number, urgent = false): Promise<void> {
    const shelf = this.#shelves.get(name);
    while (shelf && shelf.asOf < since) {
      const wait = urgent ? 0 : shelf.asOf + ASK_GAP_MS - monotonic();
      if (!shelf.asking && wait > 0) await delay(wait);
      else {
        shelf.asking ??= this.#ask(shelf).finally(() => {
          shelf.asking = undefined;
        });
        await shelf.asking;
      }
    }
  }

  async refreshAll(since: number, urgent = false): Promise<void> {
    await Promise.all(this.names.map((name) => this.refresh(name, since, urgent)));
  }

  /** A workload's instances as of now. */
  async current(name: string): Promise<Instance[]> {
    await this.refresh(name, monotonic(), true);
    return this.known((instance) => instance.name === name);
  }

  /** The target of a workload that has exactly one instance. */
  async resolve(workload: WorkloadConfig): Promise<Target> {
    return this.targetOf({ ...(await findInstance(workload)), workload });
  }

  /** Adds what only the guard knows: its own pid, and whether a traced process is stopped by job control. */
  async targetOf(found: Found & Pick<Instance, 'workload'>): Promise<Target> {
    const { pid } = this.#guard;
    return this.withPause(toTarget(found.workload.runtime, found, pid === undefined ? [] : [pid]));
  }

  /** A target, with whether it is paused as of now. */
  async withPause(target: Target): Promise<Target> {
    const paused =
      isPaused(target) ?? (await this.#guard.call('isStopped', target.main.pid, ASK_GUARD_MS).catch(() => false));
    return { ...target, paused: paused || undefined };
  }

  async #ask(shelf: Shelf): Promise<void> {
    const { name, workload } = shelf;
    const [asked, running] = [monotonic(), shelf.instances.filter(({ main }) => isRunning(main))];
    const misses: Miss[] = [];
    try {
      shelf.instances = (await findInstances(workload, running, (error) => void misses.push(missOf(error)))).flatMap(
        (found) => {
          const main = identify(found.pid);
          return main && main.start === (found.start ?? main.start)
            ? { ...found, start: main.start, name, workload, main }
            : [];
        },
      );
      shelf.miss = misses.find(({ kind }) => kind !== 'absent') ?? (shelf.instances.length > 0 ? undefined : NONE_RUNS);
    } catch (error) {
      shelf.miss = missOf(error);
      // A runtime that fails must not make the containers that it has already named unknown.
      const stillKnown =
        workload.runtime === 'docker' || (workload.runtime !== 'process' && shelf.miss.kind === 'failed');
      shelf.instances = stillKnown ? running : [];
    }
    shelf.asOf = asked;
  }
}
