import {
  accessSync,
  closeSync,
  constants,
  fdatasync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { now } from '../core/clock.js';
import { syncFolder, TEMPORARY_SUFFIX, writeDurably } from '../core/durable.js';
import { CustosError, messageOf } from '../core/errors.js';
import { type Job, type JobSender, MAX_JOB_BYTES } from './job.js';
import { jobFileName, LANES, type LaneName, laneOf, sizeInName, spoolFolder } from './spool-files.js';

export const MAX_SPOOLED_JOBS = 10_000;
const RECOUNT_MS = 1000;
const FILE_MODE = 0o640;
/** Another writer's temporary file is this old only if that writer died. */
const ABANDONED_MS = 60_000;

interface Usage {
  jobs: number;
  bytes: number;
}

/** Leaves jobs as files. It never waits for the worker, and refuses jobs beyond its bounds. */
export class SpoolSender implements JobSender {
  readonly #dataDir: string;
  readonly #maxBytes: number;
  readonly #usage = new Map<LaneName, Usage>();
  readonly #timer = setInterval(() => void this.#recount(), RECOUNT_MS).unref();

  constructor(dataDir: string, maxBytes: number) {
    this.#dataDir = dataDir;
    this.#maxBytes = maxBytes;
    for (const lane of LANES) {
      const folder = spoolFolder(dataDir, lane);
      requireWritable(folder);
      const names = readdirSync(folder);
      for (const name of names) {
        const abandoned = name.endsWith(TEMPORARY_SUFFIX) && now() - Number.parseInt(name, 10) / 1000 > ABANDONED_MS;
        if (abandoned) rmSync(join(folder, name), { force: true });
      }
      this.#usage.set(lane, usageOf(names));
    }
  }

  backlog(lane: LaneName): number {
    return this.#usage.get(lane)?.jobs ?? 0;
  }

  async send(job: Job): Promise<void> {
    const content = Buffer.from(JSON.stringify(job));
    const folder = spoolFolder(this.#dataDir, laneOf(job));
    const usage = this.#usage.get(laneOf(job)) as Usage;
    if (
      content.length > MAX_JOB_BYTES ||
      usage.jobs >= MAX_SPOOLED_JOBS ||
      usage.bytes + content.length > this.#maxBytes
    ) {
      throw new CustosError('QUEUE_FULL', `${folder}: the spool is full. Start the worker, or raise queue.maxBytes.`);
    }
    usage.jobs += 1;
    usage.bytes += content.length;
    const path = join(folder, jobFileName(now(), job.id, content.length));
    if (job.kind === 'evidence') return writeDurably(path, content, FILE_MODE);
    await showThenFlush(path, content);
    await syncFolder(folder);
  }

  close(): void {
    clearInterval(this.#timer);
  }

  async #recount(): Promise<void> {
    for (const [lane, usage] of this.#usage) {
      if (usage.jobs === 0) continue;
      const before = { ...usage };
      const found = usageOf(await readdir(spoolFolder(this.#dataDir, lane)).catch(() => []));
      usage.jobs += found.jobs - before.jobs;
      usage.bytes += found.bytes - before.bytes;
    }
  }
}

/** Found at the start, not at the first attack. */
function requireWritable(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
  } catch (error) {
    const cure = "Give the folder to the gateway's user, or start the gateway as root with gateway.user.";
    throw new CustosError('CONFIG_INVALID', `${folder}: jobs cannot be left here: ${messageOf(error)}. ${cure}`, error);
  }
}

function usageOf(names: readonly string[]): Usage {
  return { jobs: names.length, bytes: names.reduce((sum, name) => sum + sizeInName(name), 0) };
}

/** The attacker runs until the worker sees a capture job, so it is visible before this returns, and flushed after. */
async function showThenFlush(path: string, content: Buffer): Promise<void> {
  const fd = openSync(path + TEMPORARY_SUFFIX, 'wx', FILE_MODE);
  try {
    writeFileSync(fd, content);
    renameSync(path + TEMPORARY_SUFFIX, path);
    await promisify(fdatasync)(fd);
  } finally {
    closeSync(fd);
    rmSync(path + TEMPORARY_SUFFIX, { force: true });
  }
}
