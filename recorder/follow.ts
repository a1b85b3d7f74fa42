import { statSync } from 'node:fs';
import { join } from 'node:path';
import { CustosError, unlessMissing } from '../core/errors.js';
import { sha256 } from '../core/ids.js';
import type { LogRecord } from './read.js';
import { type Line, listSegments, type Position, readSegment, segmentName } from './verify/segments.js';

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

/** Why a cursor leads nowhere: the log is another one, or `missed` records expired before they were read. */
export type Break = { readonly why: 'replaced' } | { readonly why: 'expired'; readonly missed: number };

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

/**
 * Reads from after a cursor to the log's present end, a batch at a time. It does not verify. Where the cursor is not
 * in this log, it gives a `Break` and then the log from its oldest record.
 */
export async function* readOn(folder: string, cursor: Cursor | undefined): AsyncGenerator<Followed[] | Break> {
  // Listed before reading, so that every segment but the last is known to be whole.
  const segments = segmentsOf(folder);
  let rest = segments;
  if (cursor) {
    const oldest = segments[0] ?? 0;
    if (oldest > cursor.seq) {
      if (oldest > cursor.seq + 1) yield { why: 'expired', missed: oldest - cursor.seq - 1 };
    } else if (segments.includes(cursor.segment) && (yield* resume(folder, cursor))) {
      rest = segments.filter((segment) => segment > cursor.segment);
    } else yield { why: 'replaced' };
  }
  for (const segment of rest) yield* readFrom(folder, { segment, offset: 0 }, segment);
}

async function* resume(folder: string, cursor: Cursor): AsyncGenerator<Followed[], boolean> {
  let found = false;
  for await (const batch of readFrom(folder, cursor, cursor.seq)) {
    if (!found && cursorAt(batch.shift() as Followed).hash !== cursor.hash) return false;
    found = true;
    if (batch.length > 0) yield batch;
  }
  return found;
}

async function* readFrom(folder: string, from: Position, firstSeq: number): AsyncGenerator<Followed[]> {
  for await (const lines of readSegment(folder, from)) {
    const batch = lines.filter(({ torn }) => !torn).map((line) => toFollowed(line, firstSeq + line.number - 1));
    if (batch.length > 0) yield batch;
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
