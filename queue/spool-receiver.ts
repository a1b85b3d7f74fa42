import {
  closeSync,
  constants,
  type FSWatcher,
  fstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readSync,
  watch,
} from 'node:fs';
import { unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf, unlessMissing } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { type Job, type JobHandler, type JobReceiver, MAX_JOB_BYTES, Postponed, parseJob } from './job.js';
import { type LaneName, laneOf, spoolFolder } from './spool-files.js';

/** Catches what the watch misses, and retries jobs that failed. */
const POLL_MS = 500;
const MAX_POSTPONED_MS = 8000;
const WARN_EVERY_MS = 60_000;
/** Captures overlap, so that one workload's slow engine does not delay another's kill. */
const AT_ONCE: Record<LaneName, number> = { capture: 256, trigger: 1, evidence: 1 };

export interface SpoolReceiver extends JobReceiver {
  /** Resolves once every job that is there now has been handled, or has failed for now. */
  drain(): Promise<void>;
}

/** Delivers spooled jobs, oldest first. */
export function receiveFromSpool(dataDir: string, handler: JobHandler, logger: Logger): SpoolReceiver {
  const open = (lane: LaneName, to: JobHandler): Lane => new Lane(spoolFolder(dataDir, lane), lane, to, logger);
  const captures = open('capture', handler);
  // A capture job is always queued before its request, and so is handled before it.
  const triggers = open('trigger', { ...handler, handle: (job) => captures.drain().then(() => handler.handle(job)) });
  const lanes = [triggers, captures, open('evidence', handler)];
  return {
    catchUp: () => captures.drain(),
    drain: async () => void (await Promise.all(lanes.map((lane) => lane.drain()))),
    async close() {
      await triggers.drain();
      await Promise.all(lanes.map((lane) => lane.close()));
    },
  };
}

class Lane {
  readonly #folder: string;
  readonly #lane: LaneName;
  readonly #handler: JobHandler;
  readonly #logger: Logger;
  /** Handled, but could not be removed. */
  readonly #stuck = new Set<string>();
  readonly #postponed = new Map<string, { until: number; waitMs: number }>();
  #watcher: FSWatcher | undefined;
  readonly #timer: NodeJS.Timeout;
  readonly #delivering = new Map<string, Promise<void>>();
  #scanning: Promise<void> | undefined;
  #failed = false;
  #again = false;
  #closed = false;
  #lastWarning = Number.NEGATIVE_INFINITY;

  constructor(folder: string, lane: LaneName, handler: JobHandler, logger: Logger) {
    this.#folder = folder;
    this.#lane = lane;
    this.#handler = handler;
    this.#logger = logger;
    mkdirSync(folder, { recursive: true });
    this.#timer = setInterval(() => void this.drain(), POLL_MS);
    try {
      this.#watcher = watch(this.#folder, () => void this.drain()).on('error', () => {});
    } catch (error) {
      this.#logger.warn(`cannot watch ${this.#folder}, so jobs may wait ${POLL_MS} ms: ${messageOf(error)}`);
    }
    void this.drain();
  }

  /** Resolves once all that is in the folder now has been handled, or has failed for now. */
  async drain(): Promise<void> {
    this.#again = true;
    this.#scanning ??= this.#scan();
    await this.#scanning;
    await Promise.all(this.#delivering.values());
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#timer);
    this.#watcher?.close();
    await this.drain();
  }

  /** After a failure it leaves the rest for the next poll, rather than try a broken vault with every job. */
  async #scan(): Promise<void> {
    await Promise.resolve();
    for (this.#failed = false; this.#again && !this.#closed && !this.#failed; ) {
      this.#again = false;
      for (const name of this.#list()) {
        if (this.#delivering.size >= AT_ONCE[this.#lane]) await Promise.race(this.#delivering.values());
        if (this.#closed || this.#failed) break;
        const delivering = this.#deliver(name).catch((error: unknown) => this.#fail(error, name));
        this.#delivering.set(
          name,
          delivering.finally(() => this.#delivering.delete(name)),
        );
      }
    }
    this.#scanning = undefined;
  }

  #list(): string[] {
    try {
      const isNew = (name: string): boolean =>
        name.endsWith('.json') &&
        !this.#stuck.has(name) &&
        !this.#delivering.has(name) &&
        (this.#postponed.get(name)?.until ?? 0) <= performance.now();
      return readdirSync(this.#folder).filter(isNew).sort();
    } catch (error) {
      this.#fail(error);
      return [];
    }
  }

  #fail(error: unknown, name = ''): void {
    if (error instanceof Postponed) {
      const waitMs = Math.min(MAX_POSTPONED_MS, 2 * (this.#postponed.get(name)?.waitMs ?? POLL_MS / 4));
      this.#postponed.set(name, { until: performance.now() + waitMs, waitMs });
    } else this.#failed = true;
    if (performance.now() - this.#lastWarning < WARN_EVERY_MS) return;
    this.#lastWarning = performance.now();
    this.#logger.error(`jobs wait in ${this.#folder}: ${messageOf(error)}`);
  }

  async #deliver(name: string): Promise<void> {
    const path = join(this.#folder, name);
    const job = unlessMissing(() => readJob(path, this.#lane));
    if (job === undefined) return;
    await (typeof job === 'string' ? this.#handler.reject(name, job) : this.#handler.handle(job));
    this.#postponed.delete(name);
    await unlink(path).catch((error: unknown) => codeOf(error) === 'ENOENT' || this.#stuck.add(name));
  }
}

/** A job, or why the file is none. A less trusted process wrote it, so links and pipes are not followed. */
function readJob(path: string, lane: LaneName): Job | string {
  let fd: number;
  try {
    fd = openSync(path, constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0));
  } catch (error) {
    if (codeOf(error) === 'ELOOP' || codeOf(error) === 'ENXIO') return 'it is not a regular file';
    throw error;
  }
  try {
    const stat = fstatSync(fd);
    if (!stat.isFile()) return 'it is not a regular file';
    if (stat.size > MAX_JOB_BYTES) return `it is larger than ${MAX_JOB_BYTES} bytes`;
    const content = Buffer.allocUnsafe(stat.size);
    const job = parseJob(content.subarray(0, readSync(fd, content)));
    return typeof job === 'string' || laneOf(job) === lane ? job : 'it is in the wrong folder';
  } finally {
    closeSync(fd);
  }
}
