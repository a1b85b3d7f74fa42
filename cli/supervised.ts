import type { Child } from '../core/child.js';
import type { Logger } from '../core/logger.js';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 30_000;

/** A child of `custos up`, or one of a gateway's processes. Once it has started well, it is started again whenever it dies: a dead worker must not end the gateway. */
export class Supervised {
  readonly name: string;
  readonly ready: Child['ready'];
  readonly #start: () => Child;
  readonly #logger: Logger;
  #child: Child;
  #timer: NodeJS.Timeout | undefined;
  #stopping = false;

  constructor(name: string, logger: Logger, start: () => Child) {
    this.name = name;
    this.#start = start;
    this.#logger = logger;
    this.#child = start();
    this.ready = this.#child.ready;
    this.ready.then(
      () => this.#restartAtExit(FIRST_RETRY_MS),
      () => {},
    );
  }

  get pid(): number | undefined {
    return this.#child.process.pid;
  }

  /** It waits for the start, since SIGHUP would end a process that is still loading. */
  hangUp(): void {
    const child = this.#child;
    child.ready.then(
      () => child.process.kill('SIGHUP'),
      () => {},
    );
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    clearTimeout(this.#timer);
    await this.#child.stop();
  }

  async #restartAtExit(afterMs: number): Promise<void> {
    const began = Date.now();
    await this.#child.exited;
    if (this.#stopping) return;
    const wait = Date.now() - began > LAST_RETRY_MS ? FIRST_RETRY_MS : afterMs;
    this.#logger.error(`the ${this.name} has ended, and starts again in ${wait} ms`);
    this.#timer = setTimeout(() => {
      this.#child = this.#start();
      void this.#restartAtExit(Math.min(wait * 2, LAST_RETRY_MS));
    }, wait);
  }
}
