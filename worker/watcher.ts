import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../core/clock.js';
import type { WorkloadConfig } from '../core/config/worker.js';
import { messageOf } from '../core/errors.js';
import type { Target } from '../recorder/entries/worker.js';
import { PacketRecorder } from './collectors/packets/recorder.js';
import type { Context } from './context.js';
import { instanceKey, isRunning } from './host/processes.js';
import type { Instance } from './inventory.js';
import { isSelector } from './runtimes/resolve.js';

export const WATCH_MS = 250;
/** How often a selector is asked for new instances while the known ones all run. */
export const SELECT_MS = 1000;
/** Long enough for Tetragon's account of a kill to arrive, and the child to be captured with the rest. */
export const KILLED_CHILD_MS = 500;

interface Watched {
  readonly name: string;
  readonly target: Target;
  readonly packets: PacketRecorder | undefined;
  /** The guard that has the trap set. A new guard has none. */
  trappedBy?: number | undefined;
}

/** Keeps the exit trap and the packet buffer on every instance of each workload that has them. */
export class Watcher {
  readonly #context: Context;
  readonly #isHolding: (target: Target) => boolean;
  readonly #watched = new Map<string, Watched>();
  readonly #lastProblem = new Map<string, string>();
  readonly #stop = new AbortController();
  #loops: Promise<unknown> = Promise.resolve();

  constructor(context: Context, isHolding: (target: Target) => boolean) {
    this.#context = context;
    this.#isHolding = isHolding;
  }

  /** Resolves once all that runs now is being watched. */
  async start(): Promise<void> {
    const workloads = Object.entries(this.#context.config.workloads).filter(([, { trap, packets }]) => trap || packets);
    this.#context.guard.tell(
      'keepTraps',
      workloads.filter(([, { trap }]) => trap).map(([name]) => name),
    );
    await Promise.all(workloads.map(([name, workload]) => this.#look(name, workload)));
    const loop = async ([name, workload]: [string, WorkloadConfig]): Promise<void> => {
      while (await delay(WATCH_MS, true, { signal: this.#stop.signal }).catch(() => false))
        await this.#look(name, workload);
    };
    this.#loops = Promise.all(workloads.map(loop));
  }

  packetsOf(target: Target): PacketRecorder | undefined {
    return [...this.#watched.values()].find((each) => each.packets && instanceKey(each.target) === instanceKey(target))
      ?.packets;
  }

  async close(): Promise<void> {
    this.#stop.abort();
    await this.#loops;
    await Promise.all([...this.#watched.values()].map(({ packets }) => packets?.close()));
  }

  async #look(name: string, workload: WorkloadConfig): Promise<void> {
    const { inventory, logger } = this.#context;
    const running = (): Instance[] => inventory.known((instance) => instance.name === name);
    const changed = (await this.#forgetEnded(name)) || running().length === 0;
    if (changed || isSelector(workload)) await inventory.refresh(name, monotonic() - (changed ? 0 : SELECT_MS), true);
    let problem = running().length === 0 ? inventory.problemOf(name) : undefined;
    for (const instance of running()) {
      await this.#watch(instance).catch((error: unknown) => {
        problem = messageOf(error);
      });
    }
    if (problem && this.#lastProblem.get(name) !== problem)
      logger.warn({ workload: name }, `not watched for now: ${problem}`);
    this.#lastProblem.set(name, problem ?? '');
  }

  /** A packet socket would keep a dead container's network alive. Tells whether any had ended. */
  async #forgetEnded(name: string): Promise<boolean> {
    const ended = [...this.#watched].filter(([, each]) => each.name === name && !isRunning(each.target.main));
    for (const [key, { packets }] of ended) {
      this.#watched.delete(key);
      await packets?.close();
    }
    return ended.length > 0;
  }

  async #watch(instance: Instance): Promise<void> {
    const { guard, ledger, inventory, config } = this.#context;
    const { name, workload } = instance;
    const key = `${name} ${instanceKey(instance)}`;
    let watched = this.#watched.get(key);
    if (!watched) {
      const target = await inventory.targetOf(instance);
      const packets = workload.packets === undefined ? undefined : new PacketRecorder(target, workload.packets);
      watched = { name, target, packets };
      this.#watched.set(key, watched);
    }
    const { target } = watched;
    if (workload.trap && watched.trappedBy !== guard.pid && !this.#isHolding(target)) {
      const childGraceMs = config.signals.tetragon && KILLED_CHILD_MS;
      await guard.call('trap', { workload: name, target, windowMs: workload.window, childGraceMs });
      watched.trappedBy = guard.pid;
      await ledger.record({ type: 'trap.set', workload: name, target });
    }
    await watched.packets?.ready;
  }
}
