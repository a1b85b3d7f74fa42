import { setTimeout as delay } from 'node:timers/promises';
import type { WorkloadConfig } from '../core/config/worker.js';
import { messageOf } from '../core/errors.js';
import type { Target } from '../recorder/entries/worker.js';
import { PacketRecorder } from './collectors/packets/recorder.js';
import type { Context } from './context.js';
import { findTarget } from './find-target.js';
import { isRunning } from './host/processes.js';
import { instanceKey } from './runtimes/resolve.js';

export const WATCH_MS = 250;

interface Watched {
  readonly target: Target;
  readonly packets: PacketRecorder | undefined;
  /** The guard that has the trap set. A new guard has none. */
  trappedBy?: number | undefined;
}

/** Keeps the exit trap and the packet buffer on each workload that has them, from one instance to the next. */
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
    const { guard, ledger, logger } = this.#context;
    try {
      const watched = await this.#current(name, workload);
      const { target } = watched;
      if (workload.trap && watched.trappedBy !== guard.pid && !this.#isHolding(target)) {
        await guard.call('trap', { workload: name, target, windowMs: workload.window });
        watched.trappedBy = guard.pid;
        await ledger.record({ type: 'trap.set', workload: name, target });
      }
      await watched.packets?.ready;
      this.#lastProblem.delete(name);
    } catch (error) {
      if (this.#lastProblem.get(name) !== messageOf(error))
        logger.warn({ workload: name }, `not watched for now: ${messageOf(error)}`);
      this.#lastProblem.set(name, messageOf(error));
    }
  }

  async #current(name: string, workload: WorkloadConfig): Promise<Watched> {
    const known = this.#watched.get(name);
    if (known && isRunning(known.target.main)) return known;
    // The socket would keep a dead container's network alive.
    if (this.#watched.delete(name)) await known?.packets?.close();
    const target = await findTarget(workload, this.#context.guard);
    const watched = {
      target,
      packets: workload.packets === undefined ? undefined : new PacketRecorder(target, workload.packets),
    };
    this.#watched.set(name, watched);
    return watched;
  }
}
