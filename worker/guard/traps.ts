import { formatTime, now } from '../../core/clock.js';
import type { Target } from '../../recorder/entries/worker.js';
import { isFreezing, setFrozen } from '../host/cgroups.js';
import { membersOf, thaw } from '../host/hold.js';
import { instanceKey, readStat, threadsOf } from '../host/processes.js';
import { endingOf } from './deaths.js';
import type { Death, Registers, TrapOrder } from './protocol.js';
import { type Traced, Tracer } from './tracer.js';

/** How long a killed child is held, in case the kill was meant for the whole workload and is about to reach the rest. */
export const CHILD_GRACE_MS = 25;
/** How long an ordinary exit waits for the worker's word on it. */
export const MAX_ASK_MS = 1000;

interface Trap extends Traced {
  /** Absent where a target is traced for one capture only. */
  order: TrapOrder | undefined;
  /** Every exit is held, because a capture has the target. */
  catching: boolean;
  /** A death that the worker has yet to take up or decline. */
  pending: { death: Death; timer: NodeJS.Timeout } | undefined;
  /** The guard itself froze the cgroup, and so must see it thawed. */
  froze: boolean;
  mainDying: boolean;
  /** The main process has been allowed to end, and takes the rest with it. */
  over: boolean;
}

export interface TrapListener {
  /** Tells the worker of a death. False if there is no worker to tell. */
  report(death: Death): boolean;
  /** A violent death that no worker took up within the window. */
  missed(death: Death): void;
  /** The guard is about to freeze a target that no incident knows of yet, or one now does. */
  freezing(death: Death, alone: boolean): void;
  /** Whether a hold is armed on the target. */
  isHeld(target: Target): boolean;
}

/** The exit trap: which targets are traced, and which of their exits are held, for how long. */
export class Traps {
  readonly #tracer = new Tracer();
  readonly #traps = new Map<string, Trap>();
  readonly #listener: TrapListener;

  constructor(listener: TrapListener) {
    this.#listener = listener;
  }

  get pendingDeaths(): Death[] {
    return [...this.#traps.values()].flatMap(({ pending }) => pending?.death ?? []);
  }

  set(order: TrapOrder): void {
    const trap = this.#trace(order.target, true);
    trap.order = order;
  }

  keepOnly(workloads: readonly string[]): void {
    for (const trap of [...this.#traps.values()]) {
      if (!trap.order || workloads.includes(trap.order.workload)) continue;
      trap.order = undefined;
      this.decline(trap.target);
    }
  }

  isStopped(pid: number): boolean {
    return this.#tracer.isStopped(pid);
  }

  catch(target: Target): void {
    this.#trace(target, false).catching = true;
  }

  caught(target: Target): boolean {
    this.#tracer.poll();
    const held = this.#traps.get(instanceKey(target))?.held;
    const threads = membersOf(target).flatMap(({ pid }) => threadsOf(pid));
    return threads.every((tid) => held?.has(tid) || 'ZX'.includes(readStat(tid)?.state ?? 'X'));
  }

  /** The worker has taken the target over, and a lease now bounds the wait. */
  takeOver(target: Target): void {
    const trap = this.#traps.get(instanceKey(target));
    if (!trap) return;
    clearTimeout(trap.pending?.timer);
    if (trap.pending && trap.froze) this.#listener.freezing(trap.pending.death, false);
    trap.pending = undefined;
  }

  /** Lets the dying die and the rest live on, still trapped if that was ordered. */
  decline(target: Target): void {
    const trap = this.#traps.get(instanceKey(target));
    if (!trap || this.#listener.isHeld(target)) return;
    if (trap.froze) thaw({ ...trap.target, paused: false });
    trap.froze = false;
    this.takeOver(target);
    trap.catching = false;
    trap.over ||= trap.mainDying;
    if (trap.order) this.#tracer.letDie(trap);
    else this.#tracer.leave(trap);
  }

  /** With `now`, a frozen target is free of its tracer when this returns, as CRIU needs. */
  untrace(target: Target, now = false): void {
    const trap = this.#traps.get(instanceKey(target));
    if (!trap) return;
    this.takeOver(target);
    this.#tracer.leave(trap);
    if (now) this.#tracer.park(trap, this.#untraced(trap).length === 0);
  }

  registers(target: Target): Registers {
    const trap = this.#trace(target, false);
    const forThisOnly = !trap.order && !trap.catching;
    const mayThaw = this.#untraced(trap).length === 0;
    trap.leaving = forThisOnly;
    const registers = this.#tracer.park(trap, mayThaw);
    if (forThisOnly) this.#tracer.leave(trap);
    return registers;
  }

  #untraced(trap: Trap): number[] {
    const threads = membersOf(trap.target).flatMap(({ pid }) => threadsOf(pid));
    return threads.filter((tid) => !trap.threads.has(tid) && !'ZX'.includes(readStat(tid)?.state ?? 'X'));
  }

  #trace(target: Target, mustBeWhole: boolean): Trap {
    const key = instanceKey(target);
    const trap: Trap = this.#traps.get(key) ?? {
      target,
      threads: new Set(),
      held: new Set(),
      leaving: false,
      order: undefined,
      catching: false,
      pending: undefined,
      froze: false,
      mainDying: false,
      over: false,
      onExit: (tid, status) => this.#onExit(trap, tid, status),
      onEmpty: () => {
        if (trap.froze && !this.#listener.isHeld(target)) thaw({ ...trap.target, paused: false });
        this.takeOver(target);
        this.#traps.delete(key);
      },
    };
    Object.assign(trap, { target, leaving: false });
    const refused = this.#tracer.attach(trap);
    if (trap.threads.size > 0) this.#traps.set(key, trap);
    if (trap.threads.size > 0 && !(mustBeWhole && refused.includes(target.main.pid))) return trap;
    this.#tracer.leave(trap);
    throw new Error(
      refused.length > 0
        ? `ptrace of ${refused[0]} was refused: it has a debugger, or the guard lacks CAP_SYS_PTRACE`
        : 'it has ended',
    );
  }

  #onExit(trap: Trap, tid: number, status: number): boolean {
    if (trap.catching) return true;
    const ending = trap.order && !trap.over ? endingOf(trap.target, tid, status, trap.held) : undefined;
    trap.mainDying ||= ending?.pid === trap.target.main.pid;
    if (trap.pending?.death.violent || this.#listener.isHeld(trap.target)) return true;
    if (!trap.order || !ending) return false;
    if (!ending.main) {
      setTimeout(
        () => trap.pending || trap.catching || this.#listener.isHeld(trap.target) || this.#tracer.letDie(trap, [tid]),
        trap.order.childGraceMs ?? CHILD_GRACE_MS,
      );
      return true;
    }
    if (trap.pending) return true;
    const { workload, target, windowMs } = trap.order;
    const { how, violent } = ending;
    const death: Death = { workload, target: { ...target, paused: undefined }, at: formatTime(now()), how, violent };
    // Holding one process does not stop the others, which may notice and clean up.
    if (violent && target.cgroup && !isFreezing(target.cgroup)) {
      this.#listener.freezing(death, true);
      setFrozen(target.cgroup, true);
      trap.froze = true;
    }
    if (!this.#listener.report(death) && !violent) {
      trap.over = true;
      return false;
    }
    const giveUp = (): void => {
      this.decline(target);
      if (violent) this.#listener.missed(death);
    };
    trap.pending = { death, timer: setTimeout(giveUp, violent ? windowMs : Math.min(windowMs, MAX_ASK_MS)) };
    return true;
  }
}
