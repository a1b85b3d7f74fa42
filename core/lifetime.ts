import type { Logger } from './logger.js';

/** What a process has started. It is stopped in reverse, after a failed start as well. */
export class Lifetime {
  readonly #stops: (() => unknown)[] = [];
  readonly #logger: Logger;

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  onStop(...stops: (() => unknown)[]): void {
    this.#stops.push(...stops);
  }

  /** Runs a task now and then at an interval, never two at once. */
  repeat(ms: number, task: () => Promise<void>): void {
    let running: Promise<void> | undefined;
    const run = (): void => {
      running ??= task()
        .catch(this.failed)
        .finally(() => {
          running = undefined;
        });
    };
    const timer = setInterval(run, ms);
    run();
    this.onStop(() => {
      clearInterval(timer);
      return running;
    });
  }

  readonly failed = (error: unknown): void => this.#logger.error({ err: error }, 'a background task failed');

  readonly close = async (): Promise<void> => {
    for (let stop = this.#stops.pop(); stop; stop = this.#stops.pop()) await stop();
  };
}
