import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { ForwardConfig } from '../../../core/config/forward.js';
import { CustosError, messageOf } from '../../../core/errors.js';
import { type Lock, lockHolder, tryLock } from '../../../core/lock.js';
import type { Logger } from '../../../core/logger.js';
import {
  type Break,
  type Cursor,
  cursorAt,
  damageOf,
  describeBreak,
  type Followed,
  readOn,
  stateOf,
} from '../../../recorder/follow.js';
import { listWriters, logFolder } from '../../../recorder/read.js';
import { signedSize } from '../../../recorder/unsigned.js';
import type { Fact } from '../records.js';
import { toOcsf } from './ocsf.js';
import { positionPath, readPosition, savePosition } from './position.js';
import { Receiver } from './receiver.js';

export const MAX_BATCH_BYTES = 1_000_000;
export const MAX_RETRY_MS = 60_000;
/** After this many batches of one log, the others get their turn. */
const BATCHES_IN_TURN = 100;

/** Since the start, except `lastSuccess`, which is a time in milliseconds. */
export interface ForwardCounts {
  records: number;
  batches: number;
  /** Attempts that failed, and will be made again. */
  failures: number;
  /** Records that expired or were lost before they were sent, and lines that are no record. */
  missed: number;
  lastSuccess: number | undefined;
}

/** Posts every log's records as OCSF, in each log's order and at least once. The logs themselves are its queue. */
export class Forwarder {
  readonly counts: ForwardCounts = { records: 0, batches: 0, failures: 0, missed: 0, lastSuccess: undefined };
  readonly #config: ForwardConfig;
  readonly #dataDir: string;
  readonly #logger: Logger;
  readonly #receiver: Receiver;
  readonly #closing = new AbortController();
  /** The state in which each log was last sent to its end. */
  readonly #sent = new Map<string, string>();
  /** A break is met again at each attempt. This is each log's last, so that it is counted once. */
  readonly #told = new Map<string, { name: string; missed: number }>();
  #cursors = new Map<string, Cursor>();
  #lock: Lock | undefined;
  #running: Promise<void> | undefined;

  constructor({ config, dataDir, logger }: { config: ForwardConfig; dataDir: string; logger: Logger }) {
    this.#config = config;
    this.#dataDir = dataDir;
    this.#logger = logger;
    this.#receiver = new Receiver(config);
  }

  /** The records under a checkpoint that the receiver has not taken. */
  get behind(): number {
    const waiting = (log: string): number =>
      signedSize(logFolder(this.#dataDir, log)) - (this.#cursors.get(log)?.seq ?? -1) - 1;
    return listWriters(this.#dataDir).reduce((sum, log) => sum + Math.max(0, waiting(log)), 0);
  }

  start(): void {
    const path = positionPath(this.#dataDir);
    const lock = join(dirname(path), 'lock');
    mkdirSync(dirname(path), { recursive: true, mode: 0o750 });
    const saved = readPosition(this.#dataDir);
    this.#lock = tryLock(lock);
    if (!this.#lock)
      throw new CustosError(
        'LOG_LOCKED',
        `${dirname(path)}: ${lockHolder(lock)} is already forwarding these logs. Stop it.`,
      );
    if (!saved) this.#logger.warn(`${path} is damaged, so every log is forwarded again from its beginning`);
    this.#cursors = saved ?? new Map();
    this.#running = this.#run();
  }

  /** Does not wait for the receiver. A batch that is on its way is sent again at the next start. */
  async close(): Promise<void> {
    this.#closing.abort();
    await this.#receiver.close();
    await this.#running;
    this.#lock?.release();
  }

  async #run(): Promise<void> {
    const { signal } = this.#closing;
    const { interval } = this.#config;
    for (let failures = 0; !signal.aborted; ) {
      const { more, problem } = await this.#round().catch((error: unknown) => ({
        more: false,
        problem: messageOf(error),
      }));
      if (signal.aborted) return;
      if (problem) this.#logger.warn(`forwarding failed, and will be tried again: ${problem}`);
      else if (failures > 0) this.#logger.info('forwarding works again');
      this.counts.failures += problem ? 1 : 0;
      failures = problem ? failures + 1 : 0;
      const wait = Math.min(interval * 2 ** failures, Math.max(interval, MAX_RETRY_MS));
      if (!more) await delay(wait, 0, { signal }).catch(() => {});
    }
  }

  /** One log's trouble does not hold up the others. */
  async #round(): Promise<{ more: boolean; problem: string | undefined }> {
    let [more, problem] = [false, undefined as string | undefined];
    for (const log of listWriters(this.#dataDir)) {
      try {
        more = !(await this.#forward(log)) || more;
      } catch (error) {
        problem ??= `${log}: ${messageOf(error)}`;
      }
    }
    return { more, problem };
  }

  /** Gives whether it reached the log's end. */
  async #forward(log: string): Promise<boolean> {
    const folder = logFolder(this.#dataDir, log);
    const state = stateOf(folder);
    if (this.#sent.get(log) === state) return true;
    const pending: Followed[] = [];
    let batches = 0;
    for await (const read of readOn(folder, this.#cursors.get(log))) {
      if (Array.isArray(read)) pending.push(...read);
      else {
        if (pending.length > 0) await this.#send(log, pending.splice(0));
        this.#tell(log, read);
      }
      for (; pending.length >= this.#config.batch; batches++)
        await this.#send(log, pending.splice(0, this.#config.batch));
      if (batches >= BATCHES_IN_TURN) return false;
    }
    if (pending.length > 0) await this.#send(log, pending);
    this.#sent.set(log, state);
    return true;
  }

  /** A batch that is too large, for this side or for the receiver, goes in halves. */
  async #send(log: string, batch: readonly Followed[]): Promise<void> {
    const events = batch.flatMap(({ record }) => (record ? [JSON.stringify(toOcsf(record as unknown as Fact))] : []));
    const tooLarge =
      batch.length > 1 && events.reduce((sum, event) => sum + Buffer.byteLength(event) + 1, 1) > MAX_BATCH_BYTES;
    const status = tooLarge ? 413 : events.length > 0 ? await this.#receiver.post(events) : 204;
    if (status === 413 && batch.length > 1) {
      await this.#send(log, batch.slice(0, batch.length >>> 1));
      return this.#send(log, batch.slice(batch.length >>> 1));
    }
    if (status < 200 || status > 299) throw new Error(`the receiver answered ${status}`);
    for (const damaged of batch.filter(({ record }) => !record)) this.#logger.warn(damageOf(damaged).message);
    this.#cursors.set(log, cursorAt(batch.at(-1) as Followed));
    await savePosition(this.#dataDir, this.#cursors);
    this.counts.records += events.length;
    this.counts.missed += batch.length - events.length;
    this.counts.batches++;
    this.counts.lastSuccess = Date.now();
  }

  #tell(log: string, gap: Break): void {
    const [at, missed] = [this.#cursors.get(log), gap.why === 'replaced' ? 0 : gap.missed];
    const name = `${at?.hash} ${gap.why}`;
    const told = this.#told.get(log);
    const counted = told?.name === name ? told.missed : undefined;
    if (counted === missed) return;
    this.#told.set(log, { name, missed });
    this.counts.missed += Math.max(0, missed - (counted ?? 0));
    this.#logger.warn(`forwarding: ${describeBreak(log, gap)}`);
  }
}
