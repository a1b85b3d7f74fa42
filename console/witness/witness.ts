import { accessSync, constants, existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../../core/clock.js';
import { codeOf, messageOf } from '../../core/errors.js';
import { takingTurns } from '../../core/turns.js';
import type { Alarm, Witnessed } from '../../recorder/entries/console.js';
import { CONSOLE } from '../../recorder/orders.js';
import { pathsTo } from '../../recorder/prove.js';
import { listWriters, logFolder } from '../../recorder/read.js';
import { type Checkpoint, openCheckpoint } from '../../recorder/verify/checkpoint.js';
import { lineageOf } from '../../recorder/verify/lineage.js';
import { CHECKPOINT_FILE, readCheckpoint } from '../../recorder/verify/log.js';
import { formatVerifierKey, parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import { listSegments } from '../../recorder/verify/segments.js';
import { covers, listSummaries, type Span } from '../../recorder/verify/summary.js';
import type { Artifact } from '../../vault/catalog.js';
import { Refusal } from '../access/refusal.js';
import type { Custody } from '../custody.js';
import { firstKeyOf } from '../fleet/enrolment.js';
import { Follower } from './follower.js';

/** A writer signs within a second. */
const SIGNING_WAIT_MS = 3000;
const SIGNING_LOOK_MS = 100;

type Finding = Pick<Alarm, 'kind' | 'message'>;

interface Watched {
  readonly follower: Follower;
  /** When its checkpoint last grew, or the watching began. */
  heard: number;
  segments: readonly number[];
  unreadable?: string | undefined;
}

export function witnessedCheckpoint({ checkpoint, key }: Omit<Witnessed, 'type'>): Checkpoint {
  return openCheckpoint(checkpoint, [parseVerifierKey(key, "the console's log")]) as Checkpoint;
}

/** Records an alarm, unless its log already has one that is at least as grave. */
export async function raiseAlarm({ state, record, logger }: Custody, log: string, finding: Finding): Promise<void> {
  const standing = state.tables.alarms.get(log);
  if (standing && (standing.kind !== 'silent' || finding.kind === 'silent')) return;
  logger.error({ log, kind: finding.kind }, `ALARM: ${finding.message}`);
  await record({ type: 'alarm.raised', log, ...finding });
}

/** The first record of a segment that has gone without an order. */
function removedSegment(folder: string, watched: Watched, ordered: readonly Span[]): number | undefined {
  const expected = [...watched.segments, ...listSummaries(folder)];
  // Listed twice, since one listing can miss both names of a segment that is being compressed.
  const present = new Set([...listSegments(folder), ...listSegments(folder)]);
  watched.segments = [...present];
  return expected.find((first) => !present.has(first) && !covers(ordered, { first, end: first + 1 }));
}

/** Holds every other writer to what it has signed before. */
export class Witness {
  readonly #custody: Custody;
  readonly #watched = new Map<string, Watched>();
  readonly #turn = takingTurns();

  constructor(custody: Custody) {
    this.#custody = custody;
  }

  /** For each log, the milliseconds since its checkpoint last grew. */
  silences(): [string, number][] {
    return [...this.#watched].map(([log, { heard }]) => [log, monotonic() - heard]);
  }

  async lookAtAll(): Promise<void> {
    const { config, state } = this.#custody;
    for (const log of new Set([...listWriters(config.dataDir), ...state.tables.witnessed.keys()]))
      if (log !== CONSOLE) await this.#turn(() => this.#look(log));
  }

  /** Gives a function that says why a record is not in its log as witnessed, if it is not. It remembers what it has read. */
  voucher(): (record: Artifact['record']) => Promise<string | undefined> {
    const provers = new Map<string, { size: number; pathOf: ReturnType<typeof pathsTo> }>();
    return async ({ log, seq, leaf }) => {
      if (seq >= (provers.get(log)?.size ?? 0)) {
        const head = await this.#covering(log, seq);
        provers.set(log, { size: head.size, pathOf: pathsTo(logFolder(this.#custody.config.dataDir, log), head) });
      }
      try {
        await provers.get(log)?.pathOf(seq, leaf);
        return undefined;
      } catch (error) {
        if (codeOf(error) !== 'LOG_DAMAGED') throw error;
        return `its record, ${log}-${seq}, does not fit the log that the console has witnessed`;
      }
    };
  }

  async #covering(log: string, seq: number): Promise<Checkpoint> {
    const { witnessed } = this.#custody.state.tables;
    const deadline = monotonic() + SIGNING_WAIT_MS;
    for (let wait = 0; monotonic() < deadline; wait = SIGNING_LOOK_MS) {
      const seen = witnessed.get(log);
      if (seen && seq < seen.size) return witnessedCheckpoint(seen);
      await delay(wait);
      await this.#turn(() => this.#look(log));
    }
    const cure = 'Start its writer if it has crashed, and see "custos alarm list".';
    throw new Refusal(409, 'unwitnessed', `The record ${log}-${seq} is under no witnessed checkpoint. ${cure}`);
  }

  async #look(log: string): Promise<void> {
    const { state, config, section, logger } = this.#custody;
    const standing = state.tables.alarms.get(log);
    if (standing && standing.kind !== 'silent') return void this.#watched.delete(log);
    const folder = logFolder(config.dataDir, log);
    const watched = this.#watched.get(log) ?? { follower: new Follower(folder), heard: monotonic(), segments: [] };
    this.#watched.set(log, watched);
    let found: Finding | Witnessed | undefined;
    try {
      found = await this.#examine(log, folder, watched);
      watched.unreadable = undefined;
    } catch (error) {
      // A log that cannot be read proves nothing against its writer. It counts as silent.
      if (!watched.unreadable) logger.warn({ log }, `this log cannot be witnessed: ${messageOf(error)}`);
      watched.unreadable = messageOf(error);
    }
    if (found && 'kind' in found) return raiseAlarm(this.#custody, log, found);
    if (found) {
      watched.heard = monotonic();
      const back = standing ? [{ type: 'alarm.cleared', log, kind: 'silent' } as const] : [];
      return this.#custody.record(found, ...back);
    }
    const size = state.tables.witnessed.get(log)?.size;
    const running = size !== undefined && size !== state.tables.retired.get(log) && !watched.follower.stopped;
    if (monotonic() - watched.heard < section.silence || !(running || watched.unreadable)) return;
    const why = watched.unreadable ? `cannot be read: ${watched.unreadable}` : 'has not stopped, yet signs nothing';
    await raiseAlarm(this.#custody, log, { kind: 'silent', message: `the ${log}'s log ${why}` });
  }

  async #examine(log: string, folder: string, watched: Watched): Promise<Finding | Witnessed | undefined> {
    const { state, config } = this.#custody;
    const seen = state.tables.witnessed.get(log);
    const whose = `the ${log}'s log`;
    try {
      accessSync(join(folder, CHECKPOINT_FILE), constants.R_OK);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      return (
        seen && { kind: 'rollback', message: `${whose} has lost its ${existsSync(folder) ? 'checkpoint' : 'folder'}` }
      );
    }
    // After the first sight only a rotation changes the key. The keys folder may be the writer's to change.
    const trusted = seen ? parseVerifierKey(seen.key, "the console's log") : firstKeyOf(config.keysDir, state, log);
    const [key] = lineageOf(folder, [trusted]).current as [VerifierKey];
    const newer = readCheckpoint(folder, [key]);
    if ('kind' in newer) {
      if (!newer.message.startsWith('the checkpoint is bad')) throw new Error(newer.message);
      return { kind: 'key', message: `${whose} is not signed with its key: ${newer.message}` };
    }
    const older = seen && witnessedCheckpoint(seen);
    const { origin, size, note: checkpoint } = newer;
    if (older && size < older.size)
      return { kind: 'rollback', message: `${whose} was witnessed at ${older.size} records, and now signs ${size}` };

    const removed = removedSegment(folder, watched, state.tables.ordered.get(origin) ?? []);
    if (seen && removed !== undefined)
      return {
        kind: 'removal',
        message: `${whose} has lost the segment from record ${removed}, whose expiry was not ordered`,
      };

    if (!(await watched.follower.continues(older, newer))) {
      const against = older ? `the ${older.size} records that were witnessed` : 'its own records';
      return { kind: 'fork', message: `${whose} signs ${size} records that do not fit ${against}` };
    }
    const entry = { type: 'log.witnessed', log, origin, size, checkpoint, key: formatVerifierKey(key) } as const;
    return seen?.size === size && seen.key === entry.key ? undefined : entry;
  }
}
