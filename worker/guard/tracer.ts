import { constants } from 'node:os';
import { monotonic } from '../../core/clock.js';
import type { Target } from '../../recorder/entries/worker.js';
import { isFreezing, setFrozen } from '../host/cgroups.js';
import { membersOf, nap } from '../host/hold.js';
import { readStat, readStatus, threadsOf } from '../host/processes.js';
import type { Registers } from './protocol.js';
import {
  detach,
  EVENT,
  eventMessage,
  interrupt,
  listen,
  nextReport,
  readRegisters,
  resume,
  type Stop,
  seize,
} from './ptrace.js';

/** How long the guard waits, doing nothing else, for a frozen target's threads to reach a ptrace stop. */
export const MAX_PARK_MS = 150;
/** Reports taken in one go, so that a storm of signals cannot keep the guard from a deadline. */
const REPORTS_PER_TURN = 256;
const MAX_SEIZE_PASSES = 100;

/** The traced threads of one target. */
export interface Traced {
  target: Target;
  readonly threads: Set<number>;
  /** Threads held at their exit: they will never run again, yet their memory and files are still there. */
  readonly held: Set<number>;
  /** Each thread is let go at its next stop. */
  leaving: boolean;
  /** Whether to hold a thread that has stopped at its exit with this wait status. */
  onExit(tid: number, status: number): boolean;
  onEmpty(): void;
}

/** Keeps traced workloads running as if they were not, and holds their threads at exit when told to. */
export class Tracer {
  readonly #owners = new Map<number, Traced>();
  /** New threads whose first stop came before their parent's report of them. */
  readonly #unclaimed = new Map<number, Stop>();
  readonly #listening = new Set<number>();
  #parking: { traced: Traced; stops: Map<number, Stop> } | undefined;

  constructor() {
    process.on('SIGCHLD', () => this.poll());
  }

  /** Seizes every thread of the target, again and again until a pass finds no new one. Gives those that refused. */
  attach(traced: Traced): number[] {
    const refused = new Set<number>();
    for (let pass = 0, found = true; found && pass < MAX_SEIZE_PASSES; pass++) {
      found = false;
      for (const tid of membersOf(traced.target).flatMap(({ pid }) => threadsOf(pid))) {
        if (traced.threads.has(tid) || refused.has(tid)) continue;
        const outcome = seize(tid);
        if (outcome === 'seized' || (outcome === 'refused' && readStatus(tid, 'TracerPid') === String(process.pid))) {
          this.#adopt(tid, traced);
          found = true;
        } else if (outcome === 'refused' && !'ZX'.includes(readStat(tid)?.state ?? 'X')) refused.add(tid);
      }
    }
    return [...refused];
  }

  poll(): void {
    for (let count = 0; count < REPORTS_PER_TURN; count++) {
      const report = nextReport();
      if (!report) return;
      const traced = this.#owners.get(report.tid);
      this.#listening.delete(report.tid);
      if ('ended' in report) this.#forget(report.tid);
      else if (traced) this.#onStop(traced, report);
      else this.#onStranger(report);
    }
    setImmediate(() => this.poll());
  }

  isStopped(tid: number): boolean {
    this.poll();
    return this.#listening.has(tid);
  }

  /** Lets held threads finish dying. */
  letDie(traced: Traced, tids: Iterable<number> = traced.held): void {
    for (const tid of [...tids])
      if (traced.held.delete(tid)) this.#continue(traced, { tid, event: EVENT.exit, signal: 0 });
  }

  /** Stops tracing. A thread can be let go only at a stop, so one that runs is interrupted. */
  leave(traced: Traced): void {
    traced.leaving = true;
    this.letDie(traced);
    for (const tid of traced.threads) interrupt(tid);
  }

  /**
   * Brings every thread of a held target to a ptrace stop, reads its registers, and lets it be again.
   * A task in the v1 freezer cannot reach such a stop, so the cgroup is thawed for that moment; the
   * pending stop keeps every thread from running an instruction of its own. `mayThaw` is false where
   * some thread is not traced, and would run.
   */
  park(traced: Traced, mayThaw: boolean): Registers {
    const stops = new Map<number, Stop>();
    const { cgroup } = traced.target;
    const frozen = cgroup?.version === 1 && isFreezing(cgroup) ? cgroup : undefined;
    const waiting = (): number[] => [...traced.threads].filter((tid) => !stops.has(tid) && !traced.held.has(tid));
    if (waiting().length > 0 && (mayThaw || !frozen)) {
      this.#parking = { traced, stops };
      for (const tid of waiting()) interrupt(tid);
      try {
        if (frozen) setFrozen(frozen, false);
        for (const limit = monotonic() + MAX_PARK_MS; monotonic() < limit; nap()) {
          this.poll();
          if (waiting().every((tid) => readStat(tid)?.state === 'Z')) break;
        }
      } finally {
        this.#parking = undefined;
        if (frozen) setFrozen(frozen, true);
      }
    }
    const registers: Registers = {};
    for (const tid of [...stops.keys(), ...traced.held]) {
      const read = readRegisters(tid);
      if (read) registers[tid] = read.toString('base64');
    }
    for (const stop of stops.values()) this.#continue(traced, stop);
    return registers;
  }

  #adopt(tid: number, traced: Traced): void {
    this.#owners.get(tid)?.threads.delete(tid);
    this.#owners.set(tid, traced);
    traced.threads.add(tid);
    const early = this.#unclaimed.get(tid);
    if (early && this.#unclaimed.delete(tid)) this.#onStop(traced, early);
  }

  #forget(tid: number): void {
    const traced = this.#owners.get(tid);
    this.#owners.delete(tid);
    this.#unclaimed.delete(tid);
    traced?.threads.delete(tid);
    traced?.held.delete(tid);
    if (traced?.threads.size === 0) traced.onEmpty();
  }

  /** If its parent is killed before it can report the fork, no one will claim it, and it is let go. */
  #onStranger(stop: Stop): void {
    this.#unclaimed.set(stop.tid, stop);
    setTimeout(() => this.#unclaimed.delete(stop.tid) && detach(stop.tid, 0), MAX_PARK_MS).unref();
  }

  #onStop(traced: Traced, stop: Stop): void {
    const { tid, event } = stop;
    const told = event >= EVENT.fork && event <= EVENT.exit ? eventMessage(tid) : undefined;
    if (told !== undefined && event <= EVENT.clone) this.#adopt(told, traced);
    // A thread that calls exec takes over the id of its process, and its own is never reported again.
    if (told !== undefined && event === EVENT.exec && told !== tid) this.#forget(told);
    if (event === EVENT.exit && !traced.leaving && traced.onExit(tid, told ?? 0)) traced.held.add(tid);
    else if (this.#parking?.traced === traced) this.#parking.stops.set(tid, stop);
    else this.#continue(traced, stop);
  }

  #continue(traced: Traced, { tid, event, signal }: Stop): void {
    const passed = event === 0 ? signal : 0;
    if (traced.leaving) {
      if (detach(tid, passed)) this.#forget(tid);
    } else if (event === EVENT.stop && signal !== constants.signals.SIGTRAP) {
      if (listen(tid)) this.#listening.add(tid);
    } else resume(tid, passed);
  }
}
