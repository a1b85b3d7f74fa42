import { mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { writeDurably } from '../../../core/durable.js';
import { unlessMissing } from '../../../core/errors.js';
import type { Cursor } from '../../../recorder/follow.js';

const count = z.number().int().min(0);
const positionSchema = z.object({
  v: z.literal(1),
  logs: z.record(z.string(), z.object({ segment: count, offset: count, seq: count, hash: z.string() })),
});

export function positionPath(dataDir: string): string {
  return join(dataDir, 'forward', 'position.json');
}

/** For each log, the last record that the receiver took. Undefined if the file is damaged. */
export function readPosition(dataDir: string): Map<string, Cursor> | undefined {
  const text = unlessMissing(() => readFileSync(positionPath(dataDir), 'utf8'));
  try {
    return new Map(text === undefined ? [] : Object.entries(positionSchema.parse(JSON.parse(text)).logs));
  } catch {
    return undefined;
  }
}

export function savePosition(dataDir: string, cursors: ReadonlyMap<string, Cursor>): Promise<void> {
  const path = positionPath(dataDir);
  mkdirSync(dirname(path), { recursive: true, mode: 0o750 });
  return writeDurably(path, `${JSON.stringify({ v: 1, logs: Object.fromEntries(cursors) })}\n`, 0o640);
}
