import { now, within } from '../core/clock.js';
import type { Held } from '../queue/notices.js';

export const MAX_WAITING_FOR_HOLDS = 10_000;

/** The workloads that cannot answer now, and the requests that wait for them. */
export class HeldWorkloads {
  #held = new Map<string, Held[string]>();
  readonly #waiting = new Set<() => void>();

  set(held: Held): void {
    this.#held = new Map(Object.entries(held));
    for (const wake of this.#waiting) wake();
  }

  /** A notice lapses by itself, so a worker that dies cannot shut a workload off. */
  has(workload: string): boolean {
    return this.#held.size > 0 && this.#leftMs(workload) > 0;
  }

  /** Waits up to `patienceMs` for the release. Gives how long the hold may still last, or undefined once it is over. */
  async outwait(workload: string, patienceMs: number): Promise<number | undefined> {
    const limit = now() + patienceMs;
    while (this.has(workload)) {
      const hopeless = this.#held.get(workload)?.lasting || this.#waiting.size >= MAX_WAITING_FOR_HOLDS;
      if (hopeless || now() >= limit) return this.#leftMs(workload);
      let wake = (): void => {};
      const woken = new Promise<void>((resolve) => {
        wake = resolve;
      });
      this.#waiting.add(wake);
      await within(Math.min(limit - now(), this.#leftMs(workload)), woken);
      this.#waiting.delete(wake);
    }
    return undefined;
  }

  #leftMs(workload: string): number {
    return (this.#held.get(workload)?.until ?? 0) - now();
  }
}
