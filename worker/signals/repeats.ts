import { formatTime, now } from '../../core/clock.js';
import type { Ledger } from '../incidents/ledger.js';
import { isUndo } from '../incidents/restraints.js';

export const MAX_MERGING = 5000;

interface Run<T> {
  readonly first: Promise<T>;
  readonly until: number;
  repeats: number;
  last: number;
}

/** Lets the first of a run of equal signals through, and records the rest as one count. */
export class Repeats<T extends { readonly signal: string | undefined }> {
  readonly #ledger: Ledger;
  readonly #runs = new Map<string, Run<T>>();

  constructor(ledger: Ledger) {
    this.#ledger = ledger;
    // What a run's first signal did may just have been taken back, and then the next must do it again.
    ledger.listen((entry) => {
      if (isUndo(entry)) void this.sweep(Number.POSITIVE_INFINITY);
    });
  }

  /** Gives what came of the run's first signal, and whether this one is a repeat of it. */
  merge(key: string, forMs: number, handle: () => Promise<T>): [first: Promise<T>, repeat: boolean] {
    const run = this.#runs.get(key);
    if (run && now() < run.until) {
      run.repeats += 1;
      run.last = now();
      return [run.first, true];
    }
    void this.#end(key);
    if (this.#runs.size >= MAX_MERGING) void this.#end(this.#runs.keys().next().value as string);
    const first = handle();
    if (forMs > 0) this.#runs.set(key, { first, until: now() + forMs, repeats: 0, last: 0 });
    return [first, false];
  }

  /** Ends the runs that are over at `time`. */
  async sweep(time: number): Promise<void> {
    await Promise.all([...this.#runs].filter(([, { until }]) => until <= time).map(([key]) => this.#end(key)));
  }

  async #end(key: string): Promise<void> {
    const run = this.#runs.get(key);
    this.#runs.delete(key);
    if (!run?.repeats) return;
    const signal = (await run.first.catch(() => undefined))?.signal;
    await this.#ledger.record({ type: 'signal.repeated', signal, repeats: run.repeats, last: formatTime(run.last) });
  }
}
