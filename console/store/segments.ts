import { constants, existsSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { createGzip } from 'node:zlib';
import { now } from '../../core/clock.js';
import { unlessMissing } from '../../core/errors.js';
import { CONSOLE } from '../../recorder/orders.js';
import { listWriters, logFolder } from '../../recorder/read.js';
import { signedSize } from '../../recorder/unsigned.js';
import { CHECKPOINT_FILE } from '../../recorder/verify/log.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';
import { covers, readSummary, type Span, summaryName } from '../../recorder/verify/summary.js';
import { type Holding, keptArtifacts } from '../../vault/catalog.js';
import { lockTime } from '../../vault/s3/lock-time.js';
import type { Store, Upload, Version } from '../../vault/s3/store.js';
import type { Custody } from '../custody.js';
import { type Chore, type Known, lockEnd, relock } from './locks.js';
import { removeVersions } from './removal.js';

const LOGS = 'logs/';
const SUMMARY_WAIT_MS = 5 * 60_000;
const SEGMENT_PATH = /^logs\/([^/]+)\/(\d{20})\.jsonl\.gz$/;

interface Segment extends Span {
  readonly log: string;
  /** When the console first knew of all its records. */
  readonly closed: number;
  /** Its last record's hash, which tells it from the same segment of a log that has been replaced. */
  readonly last: string;
}

interface Archived extends Segment, Known, Version {
  /** The time of the summary that `last` was found to match. */
  compared?: number | undefined;
}

/** Records of an incident, which outlive their log's period. */
interface Pin extends Span {
  readonly until: number;
  readonly held: boolean;
}

const pathOf = (log: string, first: number): string => `${LOGS}${log}/${segmentName(first)}.gz`;

/** Keeps the closed segments of every log in the store. A segment proves itself, so the bucket's listing is all the state. */
export class SegmentArchive {
  readonly #custody: Custody;
  readonly #store: Store;
  readonly #archived = new Map<string, Archived>();
  /** Since when each closed segment has been seen without its summary. */
  readonly #unsummarized = new Map<string, number>();
  #surveyed = false;

  constructor(custody: Custody, store: Store) {
    this.#custody = custody;
    this.#store = store;
  }

  /** Reads what the bucket has, once. Gives whether it did so now. */
  async survey(): Promise<boolean> {
    if (this.#surveyed) return false;
    // Brings the catalog up to date.
    await this.#custody.decide(() => {});
    for await (const object of this.#store.list(LOGS)) if (object.size !== undefined) await this.#adopt(object);
    this.#surveyed = true;
    return true;
  }

  /** Before the first survey, every closed segment counts as waiting. */
  chores(): Chore[] {
    const { dataDir } = this.#custody.config;
    const present = new Set<string>();
    const uploads = listWriters(dataDir).flatMap((log) => {
      const folder = logFolder(dataDir, log);
      const [firsts, signed] = [unlessMissing(() => listSegments(folder)) ?? [], signedSize(folder)];
      return firsts.flatMap((first, index): Chore[] => {
        const [name, next] = [pathOf(log, first), firsts[index + 1]];
        present.add(name);
        if (next === undefined || next > signed || this.#has(name, folder)) return [];
        // The summary is written after the segment is compressed. A writer that has died before that leaves none.
        const isReady = this.#surveyed && (existsSync(join(folder, summaryName(first))) || this.#hasWaited(name));
        return [{ name, run: isReady ? () => this.#upload(log, first, next) : undefined }];
      });
    });
    const pins = this.#pins();
    const upkeep = [...this.#archived.values()].flatMap((segment) => {
      const { until, held } = this.#wanted(segment, pins.get(segment.log));
      const locking = relock(this.#store, segment, segment, until, () => held);
      if (locking.length > 0 || held || present.has(segment.path)) return locking;
      return segment.until <= now() && this.#hasExpired(segment) ? [this.#removal(segment)] : [];
    });
    return [...uploads, ...upkeep];
  }

  async #adopt(object: Version): Promise<void> {
    const [, log, digits] = SEGMENT_PATH.exec(object.path) ?? [];
    if (log === undefined || this.#archived.has(object.path)) return;
    const { until, held, notes } = await this.#store.standingOf(object);
    const [first, end, closed, last] = [Number(digits), Number(notes.end), Number(notes.closed), notes.last ?? ''];
    // A hold that Custos cannot have placed is somebody else's to lift.
    const isOurs = (holding: Holding): boolean => {
      const span = holding.everHeld && holding.spans.get(log);
      return !!span && span.first < end && first < span.end;
    };
    const ownHold = held && [...this.#custody.catalog.incidents.values()].some(isOurs);
    if (end > first && closed > 0)
      this.#archived.set(object.path, { ...object, log, first, end, closed, last, until, held: ownHold });
  }

  #hasWaited(path: string): boolean {
    if (!this.#unsummarized.has(path)) this.#unsummarized.set(path, now());
    return now() - (this.#unsummarized.get(path) as number) > SUMMARY_WAIT_MS;
  }

  #has(path: string, folder: string): boolean {
    const archived = this.#archived.get(path);
    if (!archived?.last) return archived !== undefined;
    const written = statSync(join(folder, summaryName(archived.first)), { throwIfNoEntry: false })?.mtimeMs;
    if (written === archived.compared) return true;
    if ((readSummary(folder, archived.first)?.last.toString('hex') ?? archived.last) !== archived.last) return false;
    archived.compared = written;
    return true;
  }

  /** Beside a segment go its summary and a checkpoint that covers it. They hold only hashes, and stay for good. */
  async #upload(log: string, first: number, next: number): Promise<void> {
    const { config, state } = this.#custody;
    const folder = logFolder(config.dataDir, log);
    const summary = readSummary(folder, first);
    const end = summary?.end ?? next;
    const closed = Math.floor(state.tables.marks.get(log)?.find(([, size]) => size >= end)?.[0] ?? now());
    const segment = { log, first, end, closed, last: summary?.last.toString('hex') ?? '' };
    const { until } = this.#wanted(segment);
    const beside = {
      [summaryName(first)]: summaryName(first),
      [summaryName(first).replace('.tree', '.checkpoint')]: CHECKPOINT_FILE,
    };
    for (const [name, file] of Object.entries(beside)) {
      if (existsSync(join(folder, file)))
        await this.#send(join(folder, file), { path: `${LOGS}${log}/${name}`, until });
    }
    const plain = join(folder, segmentName(first));
    const notes = { end: String(end), closed: String(closed), ...(segment.last && { last: segment.last }) };
    const object = { path: pathOf(log, first), until, notes };
    const stored = await this.#send(existsSync(plain) ? plain : `${plain}.gz`, object);
    this.#archived.set(object.path, { ...segment, ...stored, held: false });
    this.#unsummarized.delete(object.path);
  }

  /** A log's writer owns its folder, and must not get the console to follow a link to its keys. */
  async #send(path: string, object: Omit<Upload, 'bytes' | 'size'>): ReturnType<Store['put']> {
    const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    try {
      const stat = await file.stat();
      if (!stat.isFile()) throw new Error(`${path} is not a file`);
      const read = file.createReadStream({ autoClose: false });
      const bytes = path.endsWith('.jsonl') ? pipeline(read, createGzip(), () => {}) : read;
      return await this.#store.put({ ...object, bytes, size: stat.size });
    } finally {
      await file.close();
    }
  }

  #wanted({ first, end, closed }: Segment, pins: readonly Pin[] = []): Pick<Pin, 'until' | 'held'> {
    const own = pins.filter((pin) => pin.first < end && first < pin.end);
    const routine = lockTime(closed + (this.#custody.state.retention?.inForce.routine ?? 0));
    return {
      until: own.reduce((latest, { until }) => Math.max(latest, until), routine),
      held: own.some(({ held }) => held),
    };
  }

  #pins(): Map<string, Pin[]> {
    const { catalog, state } = this.#custody;
    const routine = state.retention?.inForce.routine ?? 0;
    const pins = new Map<string, Pin[]>();
    for (const holding of catalog.incidents.values()) {
      const held = state.tables.holds.has(holding.id);
      let until = 0;
      for (const artifact of keptArtifacts(holding)) {
        const end = lockEnd(this.#custody, holding, artifact);
        if (end > artifact.sealedAt + routine) until = Math.max(until, end);
      }
      if (!held && until === 0) continue;
      for (const [log, span] of holding.spans) {
        if (!pins.has(log)) pins.set(log, []);
        pins.get(log)?.push({ ...span, until, held });
      }
    }
    return pins;
  }

  /** A segment that is gone with no order to expire it was removed by someone, and its copy is then all that is left. */
  #hasExpired(segment: Segment): boolean {
    const { state, signer, catalog } = this.#custody;
    const { witnessed, ordered, alarms } = state.tables;
    const origin = segment.log === CONSOLE ? signer.verifier.name : witnessed.get(segment.log)?.origin;
    const inDoubt = catalog.unreadable || [...alarms.values()].some(({ kind }) => kind !== 'silent');
    return !inDoubt && covers(ordered.get(origin ?? '') ?? [], segment);
  }

  #removal(segment: Archived): Chore {
    const remove = (version: Version): Promise<void> =>
      this.#custody.decide(() => {
        if (this.#wanted(segment, this.#pins().get(segment.log)).held) throw new Error('a legal hold has been placed');
        return this.#store.remove(version);
      });
    const run = async (): Promise<void> => {
      segment.until = await removeVersions(this.#store, segment, remove);
      if (segment.until === 0) this.#archived.delete(segment.path);
    };
    return { name: segment.path, run };
  }
}
