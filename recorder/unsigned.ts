import { join } from 'node:path';
import { readUserFile } from '../core/text.js';
import { Cursor } from './cursor.js';
import { parseRecord } from './verify/chain.js';
import { MAX_CHECKPOINT_BYTES } from './verify/checkpoint.js';
import { CHECKPOINT_FILE } from './verify/log.js';
import { covers, type Span } from './verify/summary.js';

const MARK = Buffer.from('"unsigned":');

/** How many records a log's checkpoint claims to cover. Verifying the log tests that claim. */
export function signedSize(folder: string): number {
  try {
    const note = readUserFile(join(folder, CHECKPOINT_FILE), 'the checkpoint', MAX_CHECKPOINT_BYTES).toString();
    return Number(note.split('\n')[1]) || 0;
  } catch {
    return 0;
  }
}

/** Gives a test of whether a record lay unsigned while its writer was down, when anyone who could write the file might have added it. */
export async function findAdopted(folder: string): Promise<(seq: number) => boolean> {
  const claimed: Span[] = [];
  await new Cursor(folder).advance(({ bytes }, seq) => {
    const record = bytes.includes(MARK) ? parseRecord(bytes) : undefined;
    if (typeof record === 'object' && record.type === 'start')
      claimed.push({ first: seq - (Number(Reflect.get(record, 'unsigned')) || 0), end: seq });
  }, signedSize(folder));
  const adopted: Span[] = [];
  const isAdopted = (seq: number): boolean => covers(adopted, { first: seq, end: seq + 1 });
  // A `start` record that was itself adopted is no witness against those before it.
  for (const span of claimed.toReversed()) if (!isAdopted(span.end)) adopted.push(span);
  return isAdopted;
}
