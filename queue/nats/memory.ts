import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { z } from 'zod';
import { TEMPORARY_SUFFIX } from '../../core/durable.js';

/** A replica's outgoing jobs, and what it last heard. */
export const fleetFolder = (dataDir: string, writer: string): string => join(dataDir, 'fleet', writer);

/** What a replica last heard, for a start while NATS is down. The stream has the truth, so nothing here is flushed. */
export function recall<T>(path: string, schema: z.ZodType<T>): T | undefined {
  try {
    return schema.parse(JSON.parse(readFileSync(path, 'utf8')));
  } catch {
    return undefined;
  }
}

export function remember(path: string, value: unknown): void {
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path + TEMPORARY_SUFFIX, JSON.stringify(value), { mode: 0o640 });
    renameSync(path + TEMPORARY_SUFFIX, path);
  } catch {
    // A full disk must not stop the notice itself.
  }
}
