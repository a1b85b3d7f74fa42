import { readFileSync, statSync } from 'node:fs';
import { monotonic, now } from '../../core/clock.js';
import { codeOf, messageOf } from '../../core/errors.js';
import { clip } from '../../core/text.js';
import { limitedTo } from '../../core/token-bucket.js';
import { takingTurns } from '../../core/turns.js';
import { Poster, pack } from '../../queue/nats/board.js';
import type { Link, Stop } from '../../queue/nats/link.js';
import { type Parcel, type Receipt, unwrap } from '../../queue/nats/parcel.js';
import { readQueue } from '../../queue/nats/streams.js';
import { LogCopy, type Run } from '../../recorder/copy.js';
import { CONSOLE, orderPath, readOrder } from '../../recorder/orders.js';
import { logFolder } from '../../recorder/read.js';
import { readRotations } from '../../recorder/verify/lineage.js';
import type { VerifierKey } from '../../recorder/verify/note.js';
import type { Custody } from '../custody.js';
import { raiseAlarm } from '../witness/witness.js';
import { takeIn } from './intake.js';
import { takePolicy } from './policies.js';

const PARCELS_AT_ONCE = 128;
export const TEND_MS = 500;
/** A copy that nothing has come for gives up its file. */
const IDLE_MS = 10 * 60_000;
/** A sender that has not answered a request to send again is asked anew. */
const ASK_AGAIN_MS = 30_000;
/** Anyone on the bus can cause a refusal, so only so many are recorded. All are counted. */
const RECORDED_REFUSALS = { rate: 0.1, burst: 20 };
const PASSING = ['ENOSPC', 'EDQUOT', 'EIO', 'EROFS', 'EMFILE', 'ENFILE', 'LOG_UNWRITABLE'];
const EXPIRY_MARK = Buffer.from('"type":"log.expired"');

interface Kept {
  readonly copy: LogCopy;
  readonly origin: string;
  resend: number;
  asked: number;
  heard: number;
  /** Which version of its order has been passed on. */
  order: string;
  owesReceipt: boolean;
  mayExpire: boolean;
}

/** Takes every replica's log from NATS, and keeps a checked copy of it among the logs of this data folder. */
export class Copier {
  readonly counts = { records: 0, ignored: 0, refused: 0 };
  readonly #custody: Custody;
  readonly #link: Link;
  readonly #poster: Poster;
  readonly #kept = new Map<string, Kept>();
  readonly #turns = new Map<string, { waiting: number; turn: ReturnType<typeof takingTurns> }>();
  readonly #mayRecord = limitedTo(RECORDED_REFUSALS);
  readonly #lastRefusal = new Map<string, string>();
  readonly #stop: Stop;

  constructor(custody: Custody, link: Link) {
    this.#custody = custody;
    this.#link = link;
    this.#poster = new Poster(link);
    this.#stop = readQueue(link, {
      kind: 'logs',
      consumer: CONSOLE,
      subject: link.names.all('logs'),
      maxBytes: custody.config.queue.maxBytes,
      atOnce: PARCELS_AT_ONCE,
      inOrder: true,
      take: async (message, reading) => {
        const parcel = unwrap(message.data);
        if (!parcel || message.subject !== link.names.log(parcel.log)) this.counts.ignored += 1;
        else await this.#inTurn(parcel.log, () => this.#takeOrHalt(parcel, reading));
        if (!reading.signal.aborted) message.ack();
      },
    });
  }

  /** Posts receipts and orders, and lets copies expire as their logs do. */
  async tend(): Promise<void> {
    await Promise.all([...this.#kept].map(([log, kept]) => this.#inTurn(log, () => this.#tend(log, kept))));
  }

  async close(): Promise<void> {
    await this.#stop();
    await this.tend();
    if (this.#link.wire) await this.#poster.flush();
    await Promise.all([...this.#kept.values()].map(({ copy }) => copy.close()));
  }

  async #inTurn(log: string, task: () => Promise<void>): Promise<void> {
    const line = this.#turns.get(log) ?? { waiting: 0, turn: takingTurns() };
    this.#turns.set(log, line);
    line.waiting += 1;
    await line.turn(task).finally(() => --line.waiting === 0 && this.#turns.delete(log));
  }

  /** A fault of this host leaves the parcel in the queue. One of a single log must not hold up the others. */
  async #takeOrHalt(parcel: Parcel, reading: AbortController): Promise<void> {
    const { log } = parcel;
    if (reading.signal.aborted) return;
    try {
      await this.#take(parcel).catch(async (error: unknown) => {
        if (PASSING.includes(codeOf(error) ?? '')) throw error;
        const reason = clip(`its copy cannot be continued: ${messageOf(error)}`, 1000);
        if (codeOf(error) === 'LOG_DAMAGED')
          await raiseAlarm(this.#custody, log, { kind: 'fork', message: `${log}: ${reason}` });
        await this.#refuse(parcel, reason);
      });
    } catch (error) {
      reading.abort();
      throw error;
    }
  }

  async #take(parcel: Parcel): Promise<void> {
    const intake = await takeIn(this.#custody, parcel);
    if (intake.kind === 'run' && parcel.policy) {
      return takePolicy(this.#custody.config.dataDir, parcel).catch((error: unknown) =>
        this.#link.complain(`a policy of ${parcel.log} is not kept`, error),
      );
    }
    if (intake.kind === 'run') return this.#keep(parcel, intake.run, intake.key);
    if (intake.kind === 'refused') return this.#refuse(parcel, intake.reason);
    if (intake.kind === 'ignored') this.counts.ignored += 1;
    else this.#receipt(parcel.log, { origin: parcel.signer.name, size: 0, signed: 0, resend: 0, local: true });
  }

  async #keep({ log, round }: Parcel, run: Run, key: VerifierKey): Promise<void> {
    const kept = this.#kept.get(log) ?? (await this.#open(log, key, round));
    const { copy } = kept;
    Object.assign(kept, { heard: monotonic(), owesReceipt: true });
    if (run.first > copy.size) {
      // Parcels from before the last request are still on their way, and must not each cause another.
      if (round === kept.resend || monotonic() - kept.asked > ASK_AGAIN_MS)
        Object.assign(kept, { resend: now(), asked: monotonic() });
      return;
    }
    const before = copy.size;
    const problem = await copy.take(run).catch(async (error: unknown) => {
      // After a failed write or flush, only the disk can say where the copy ends.
      this.#kept.delete(log);
      await copy.close();
      throw error;
    });
    this.counts.records += copy.size - before;
    kept.mayExpire ||= run.lines.some((line) => line.includes(EXPIRY_MARK));
    if (problem)
      await raiseAlarm(this.#custody, log, {
        kind: 'fork',
        message: `the ${log}'s log contradicts its copy: ${problem}`,
      });
  }

  async #open(log: string, key: VerifierKey, resend: number): Promise<Kept> {
    const { config, logger } = this.#custody;
    const copy = await LogCopy.open(logFolder(config.dataDir, log), log, key, logger);
    const kept = {
      copy,
      origin: key.name,
      resend,
      asked: 0,
      heard: 0,
      order: '',
      owesReceipt: false,
      mayExpire: false,
    };
    this.#kept.set(log, kept);
    return kept;
  }

  async #refuse({ log, papers: { key } }: Parcel, reason: string): Promise<void> {
    const subject = this.#link.names.refusal(log);
    this.counts.refused += 1;
    this.#link.wire?.nats.publish(subject, pack(subject, { key, reason }));
    if (this.#lastRefusal.get(log) === key + reason || !this.#mayRecord()) return;
    if (this.#lastRefusal.size >= 1000) this.#lastRefusal.clear();
    this.#lastRefusal.set(log, key + reason);
    this.#custody.logger.warn({ log }, `a log is refused: ${reason}`);
    await this.#custody.record({ type: 'enrolment.refused', log, key, reason });
  }

  async #tend(log: string, kept: Kept): Promise<void> {
    const { config, decide } = this.#custody;
    const { copy, origin, resend } = kept;
    if (this.#kept.get(log) !== kept) return;
    if (kept.owesReceipt) this.#receipt(log, { origin, size: copy.size, signed: copy.signed, resend });
    kept.owesReceipt = false;
    const path = orderPath(config.dataDir, log);
    const stat = statSync(path, { throwIfNoEntry: false });
    const version = stat ? `${stat.ino} ${stat.ctimeMs}` : '';
    if (stat && version !== kept.order) {
      const rotations = readRotations(logFolder(config.dataDir, CONSOLE)).map(({ note }) => note);
      this.#poster.post(this.#link.names.notice('order', log), { note: readFileSync(path, 'utf8'), rotations });
      Object.assign(kept, { order: version, mayExpire: true });
    }
    if (stat && kept.mayExpire && copy.signed === copy.size) {
      kept.mayExpire = false;
      // By the order as it is now: a legal hold may have come since the writer acted on an earlier one.
      await decide(() => {
        const { expire, until } = readOrder(path, config.keysDir);
        return copy.expire(now() < until ? expire : []);
      });
    }
    if (monotonic() - kept.heard < IDLE_MS) return;
    this.#kept.delete(log);
    await copy.close();
  }

  #receipt(log: string, receipt: Receipt): void {
    this.#poster.post(this.#link.names.notice('receipt', log), receipt);
  }
}
