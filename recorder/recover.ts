import { createReadStream, existsSync, readdirSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { sha256 } from '../core/ids.js';
import type { TornLine } from './entries/common.js';
import { type Signer, signCheckpoint } from './keys.js';
import { LOG_FILE_MODE } from './segment-writer.js';
import { Chain } from './verify/chain.js';
import type { Checkpoint } from './verify/checkpoint.js';
import type { Fault } from './verify/fault.js';
import { readHead } from './verify/head.js';
import { CHECKPOINT_FILE, readCheckpoint } from './verify/log.js';
import type { VerifierKey } from './verify/note.js';
import { listSegments, segmentName } from './verify/segments.js';
import { type Outcome, walk } from './verify/walk.js';

export interface Recovered {
  readonly chain: Chain;
  /** The segment to append to. */
  readonly segment: number;
  /** How many records the checkpoint covers. */
  readonly signed: number;
  /** Torn lines that were set aside and that no record notes yet. */
  readonly torn: TornLine[];
}

export function logExists(folder: string): boolean {
  return existsSync(join(folder, CHECKPOINT_FILE)) || listSegments(folder).length > 0;
}

/** Finds where a log's chain ends. It refuses a log that contradicts its checkpoint, rather than sign a fork. */
export async function recover(folder: string, signer: Signer): Promise<Recovered> {
  if (!logExists(folder)) {
    await writeDurably(join(folder, CHECKPOINT_FILE), signCheckpoint(signer, new Chain().tree), LOG_FILE_MODE);
  }
  return findEnd(folder, [signer.verifier]);
}

/** Of a log that has begun. It sets a torn last line aside. */
export async function findEnd(folder: string, keys: readonly VerifierKey[]): Promise<Recovered> {
  const own = readCheckpoint(folder, keys);
  if ('kind' in own) throw damaged(folder, own);
  const [chain, outcome] = await replay(folder, own);
  if ('fault' in outcome) throw damaged(folder, outcome.fault);

  const { end, tornBytes } = outcome;
  const lastFile = join(folder, segmentName(end.segment));
  if (tornBytes > 0) {
    const torn = await buffer(createReadStream(lastFile, { start: end.offset }));
    await writeDurably(join(folder, `torn-${chain.size}-${sha256(torn).slice(0, 16)}`), torn, 0o440);
    truncateSync(lastFile, end.offset);
  }
  const segment = existsSync(lastFile) ? end.segment : chain.size;
  return { chain, segment, signed: own.size, torn: unnotedTornLines(folder, chain.size) };
}

/** Starts from the head where that leads to the signed root, which authenticates it; otherwise from the beginning. */
async function replay(folder: string, own: Checkpoint): Promise<[Chain, Outcome]> {
  const head = readHead(folder);
  const anchors = { own, kept: [], head };
  if (head && head.before.size < own.size) {
    const chain = head.before.copy();
    const outcome = await walk(folder, head.position, chain, anchors);
    if (!('fault' in outcome)) return [chain, outcome];
  }
  const chain = new Chain();
  return [chain, await walk(folder, { segment: 0, offset: 0 }, chain, anchors)];
}

/** Found by name, so that a second crash, before the note is written, does not lose the note. */
function unnotedTornLines(folder: string, seq: number): TornLine[] {
  return readdirSync(folder)
    .filter((file) => new RegExp(`^torn-${seq}-[0-9a-f]{16}$`).test(file))
    .map((file) => {
      const content = readFileSync(join(folder, file));
      return { file, bytes: content.length, sha256: sha256(content) };
    });
}

function damaged(folder: string, fault: Fault): CustosError {
  return new CustosError(
    'LOG_DAMAGED',
    `${folder}: this log cannot be continued: ${fault.message}\nRestore it from a backup. Or keep it as evidence: move it and this writer's two key files elsewhere, and a new log will begin.`,
  );
}
