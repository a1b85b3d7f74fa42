import { formatTime, now } from '../core/clock.js';
import type { Dropped } from './entries/common.js';
import type { Recorder } from './log.js';

const REPORT_MS = 1000;

/** Counts what was dropped, and writes one record a second for each kind until the log takes it. */
export class Drops {
  readonly #log: Recorder<Dropped>;
  readonly #counts = new Map<string, { count: number; since: string }>();
  readonly #onCount: (what: string, count: number) => void;
  readonly #timer = setInterval(() => void this.#report(), REPORT_MS).unref();

  constructor(log: Recorder<Dropped>, onCount: (what: string, count: number) => void = () => {}) {
    this.#log = log;
    this.#onCount = onCount;
  }

  count(what: string, count = 1): void {
    this.#add(what, count, formatTime(now()));
    this.#onCount(what, count);
  }

  close(): Promise<void> {
    clearInterval(this.#timer);
    return this.#report();
  }

  #add(what: string, count: number, since: string): void {
    const known = this.#counts.get(what) ?? { count: 0, since };
    this.#counts.set(what, { count: known.count + count, since: known.since < since ? known.since : since });
  }

  async #report(): Promise<void> {
    const counts = [...this.#counts];
    this.#counts.clear();
    await Promise.all(
      counts.map(([what, { count, since }]) =>
        this.#log.append({ type: 'dropped', what, count, since }).catch(() => this.#add(what, count, since)),
      ),
    );
  }
}
