import { join } from 'node:path';
import { messageOf } from '../../core/errors.js';
import { readUserFile } from '../../core/text.js';
import { Chain } from './chain.js';
import { type Checkpoint, MAX_CHECKPOINT_BYTES, openCheckpoint } from './checkpoint.js';
import type { Fault } from './fault.js';
import { readHead } from './head.js';
import { lineageOf } from './lineage.js';
import type { VerifierKey } from './note.js';
import { listSegments } from './segments.js';
import type { Span } from './summary.js';
import { walk } from './walk.js';

export const CHECKPOINT_FILE = 'checkpoint';

export type LogReport =
  | {
      readonly ok: true;
      readonly origin: string;
      readonly records: number;
      /** Records after the checkpoint: chained, but not yet signed. */
      readonly uncovered: number;
      /** Records that lay unsigned while their writer was down, as after a crash, and were signed at its restart. */
      readonly adopted: number;
      readonly tornBytes: number;
      /** How many of the kept checkpoints are this log's. */
      readonly keptCheckpoints: number;
      /** Those of `records` that have expired, if any have. */
      readonly expired?: readonly Span[];
    }
  | { readonly ok: false; readonly origin?: string; readonly fault: Fault };

/** A log has a checkpoint from before its first record, so a missing one is a fault too. */
export function readCheckpoint(folder: string, keys: readonly VerifierKey[]): Checkpoint | Fault {
  const file = join(folder, CHECKPOINT_FILE);
  try {
    const opened = openCheckpoint(readUserFile(file, 'the checkpoint', MAX_CHECKPOINT_BYTES).toString(), keys);
    return 'problem' in opened
      ? { kind: 'checkpoint', file, message: `the checkpoint is bad: ${opened.problem}` }
      : opened;
  } catch (error) {
    return { kind: 'checkpoint', file, message: messageOf(error) };
  }
}

/**
 * Verifies one log in constant memory. It may be in use: the checkpoint is read first, and a writer
 * signs only records that are already in its files.
 */
export async function verifyLog(
  folder: string,
  keys: readonly VerifierKey[],
  keptElsewhere: readonly Checkpoint[] = [],
): Promise<LogReport> {
  const segments = (): number[] => {
    try {
      return listSegments(folder);
    } catch {
      return [];
    }
  };
  for (;;) {
    const before = segments();
    const report = await verifyOnce(folder, keys, keptElsewhere);
    const after = new Set(report.ok ? before : segments());
    // A segment that expires meanwhile does so under a later checkpoint than the one that was read.
    if (before.every((segment) => after.has(segment))) return report;
  }
}

async function verifyOnce(
  folder: string,
  keys: readonly VerifierKey[],
  keptElsewhere: readonly Checkpoint[],
): Promise<LogReport> {
  const own = readCheckpoint(folder, lineageOf(folder, keys).current);
  if ('kind' in own) return { ok: false, fault: own };
  const { origin } = own;
  const kept = keptElsewhere.filter((checkpoint) => checkpoint.origin === origin);
  const chain = new Chain();
  const outcome = await walk(folder, { segment: 0, offset: 0 }, chain, { own, kept, head: readHead(folder) });
  if ('fault' in outcome) return { ok: false, origin, fault: outcome.fault };
  return {
    ok: true,
    origin,
    records: chain.size,
    uncovered: chain.size - Math.max(own.size, ...kept.map(({ size }) => size)),
    adopted: outcome.adopted,
    tornBytes: outcome.tornBytes,
    keptCheckpoints: kept.filter(({ label }) => label === undefined).length,
    ...(outcome.gaps.length > 0 && { expired: outcome.gaps }),
  };
}
