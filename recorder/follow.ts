import { statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { CustosError, codeOf, unlessMissing } from '../core/errors.js';
import { sha256 } from '../core/ids.js';
import { counted } from '../core/words.js';
import { findLast, type LogRecord, listWriters, logFolder, mergeByTime } from './read.js';
import { type Line, listSegments, type Position, readSegment, segmentName } from './verify/segments.js';
import { listSummaries, mergeSpans, type Span } from './verify/summary.js';

/** How often a follower looks for new records. */
export const FOLLOW_MS = 250;

/** The last line that a reader took. Through `prev`, its hash stands for all the log before it. */
export interface Cursor extends Position {
  readonly seq: number;
  readonly hash: string;
}

export interface Followed {
  /** By its place in the log, whatever the line claims. */
  readonly seq: number;
  readonly line: Line;
  readonly text: string;
  /** Undefined for a damaged line. */
  readonly record: LogRecord | undefined;
}

/**
 * Where reading cannot go straight on: the log is another one, or `missed` records expired before they were read,
 * or are lost with a segment that is missing or does not unpack.
 */
export type Break = { readonly why: 'replaced' } | { readonly why: 'expired' | 'lost'; readonly missed: number };

export function describeBreak(writer: string, gap: Break): string {
  if (gap.why === 'replaced') return `${writer} is another log now, and is read from its beginning`;
  const fate = gap.why === 'expired' ? 'expired unread' : 'went with a missing or damaged segment. Run "custos verify"';
  return `${counted(gap.missed, 'record')} of ${writer} ${fate}`;
}

export function cursorAt({ seq, line }: Followed): Cursor {
  return { segment: line.segment, offset: line.offset, seq, hash: sha256(line.bytes) };
}

export function damageOf({ seq, line }: Followed): CustosError {
  const where = `${line.file}:${seq - line.segment + 1}`;
  return new CustosError('LOG_DAMAGED', `${where}: this line is not a record. Run "custos verify".`);
}

export function segmentsOf(folder: string): number[] {
  return unlessMissing(() => listSegments(folder)) ?? [];
}

/** Differs whenever a log has grown, expired or been replaced, so that an idle log is not read again and again. */
export function stateOf(folder: string): string {
  const segments = segmentsOf(folder);
  const last = join(folder, segmentName(segments.at(-1) ?? 0));
  const stat = statSync(last, { throwIfNoEntry: false }) ?? statSync(`${last}.gz`, { throwIfNoEntry: false });
  return [segments[0], segments.length, stat?.ino, stat?.size, stat?.ctimeMs].join();
}

/** Where segments are missing between two that are there. Expiry leaves such holes after the records of a kept incident. */
export function holesIn(folder: string): Span[] {
  const segments = new Set(segmentsOf(folder));
  const starts = [...new Set([...segments, ...(unlessMissing(() => listSummaries(folder)) ?? [])])].sort(
    (a, b) => a - b,
  );
  const missing = starts.flatMap((first, at) => (segments.has(first) ? [] : [{ first, end: starts[at + 1] ?? first }]));
  return mergeSpans(missing).filter(({ first }) => first > (starts.find((each) => segments.has(each)) ?? first));
}

/** Whether the log itself says that these records expired. Only `verify` checks that they were allowed to. */
export async function hasExpired(folder: string, { first, end }: Span): Promise<boolean> {
  const last = await findLast<{ gone: Span[] }>(folder, 'log.expired').catch(() => undefined);
  return last?.gone.some((gone) => gone.first <= first && end <= gone.end) ?? false;
}

/**
 * Reads from after a cursor to the log's present end, a batch at a time. It does not verify. Where the cursor is not
 * in this log, it gives a `Break` and then the log from its oldest record.
 */
export async function* readOn(folder: string, cursor: Cursor | undefined): AsyncGenerator<Followed[] | Break> {
  // Listed before reading, so that every segment but the last is known to be whole.
  const segments = segmentsOf(folder);
  const oldest = segments[0] ?? 0;
  let [rest, next] = [segments, oldest];
  if (cursor && oldest > cursor.seq + 1) yield { why: 'expired', missed: oldest - cursor.seq - 1 };
  else if (cursor && oldest <= cursor.seq) {
    let last: number | undefined;
    if (segments.includes(cursor.segment)) last = yield* resume(folder, cursor);
    else if (await hasExpired(folder, { first: cursor.seq, end: cursor.seq + 1 })) last = cursor.seq;
    if (last === undefined) yield { why: 'replaced' };
    else [rest, next] = [segments.filter((segment) => segment > cursor.segment), last + 1];
  }
  for (const segment of rest) {
    for await (const batch of readFrom(folder, { segment, offset: 0 }, segment)) {
      if (segment > next) {
        const expired = await hasExpired(folder, { first: next, end: segment });
        if (cursor || !expired) yield { why: expired ? 'expired' : 'lost', missed: segment - next };
      }
      next = (batch.at(-1) as Followed).seq + 1;
      yield batch;
    }
  }
}

export interface Following {
  /** Only this writer's log. Otherwise every log, also those that begin later. */
  readonly writer?: string | undefined;
  readonly signal: AbortSignal;
  onDamage(error: CustosError): void;
  onBreak(writer: string, gap: Break): void;
}

/** A data folder's records by time, in rounds: first all that is there, then what has come since the round before. */
export async function* followLogs(dataDir: string, following: Following): AsyncGenerator<AsyncGenerator<LogRecord>> {
  const { writer, signal } = following;
  const places = new Map<string, { last?: Followed; state?: string }>();
  async function* read(log: string): AsyncGenerator<LogRecord> {
    const [folder, place] = [logFolder(dataDir, log), places.get(log) ?? {}];
    const state = stateOf(folder);
    if (place.state === state) return;
    places.set(log, Object.assign(place, { state }));
    for await (const batch of readOn(folder, place.last && cursorAt(place.last))) {
      place.last = Array.isArray(batch) ? batch.at(-1) : undefined;
      if (!Array.isArray(batch)) following.onBreak(log, batch);
      for (const each of Array.isArray(batch) ? batch : []) {
        if (signal.aborted) return;
        if (each.record) yield each.record;
        else following.onDamage(damageOf(each));
      }
    }
  }
  for (; !signal.aborted; await delay(FOLLOW_MS, 0, { signal }).catch(() => {}))
    yield mergeByTime((writer ? [writer] : listWriters(dataDir)).map(read));
}

/** Reads the rest of the cursor's segment, and gives its last `seq`, or undefined if the cursor's line is not there. */
async function* resume(folder: string, cursor: Cursor): AsyncGenerator<Followed[], number | undefined> {
  let last: number | undefined;
  for await (const batch of readFrom(folder, cursor, cursor.seq)) {
    if (last === undefined && cursorAt(batch.shift() as Followed).hash !== cursor.hash) return undefined;
    last = batch.at(-1)?.seq ?? cursor.seq;
    if (batch.length > 0) yield batch;
  }
  return last;
}

async function* readFrom(folder: string, from: Position, firstSeq: number): AsyncGenerator<Followed[]> {
  try {
    for await (const lines of readSegment(folder, from)) {
      const batch = lines.filter(({ torn }) => !torn).map((line) => toFollowed(line, firstSeq + line.number - 1));
      if (batch.length > 0) yield batch;
    }
  } catch (error) {
    // A segment that does not unpack never will, and must not keep a reader from those after it.
    if (!codeOf(error)?.startsWith('Z_') || segmentsOf(folder).at(-1) === from.segment) throw error;
  }
}

function toFollowed(line: Line, seq: number): Followed {
  const text = line.bytes.toString();
  try {
    const record = JSON.parse(text);
    const whole = typeof record.type === 'string' && typeof record.id === 'string' && typeof record.time === 'string';
    return { seq, line, text, record: whole && !Number.isNaN(Date.parse(record.time)) ? record : undefined };
  } catch {
    return { seq, line, text, record: undefined };
  }
}
