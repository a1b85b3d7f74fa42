import { join } from 'node:path';
import { readUserFile } from '../../core/text.js';
import { Chain } from './chain.js';
import { subtreeSizes, Tree } from './merkle.js';
import type { Position } from './segments.js';

export const HEAD_FILE = 'head.json';
const MAX_HEAD_BYTES = 8192;

/**
 * A log's state just before a recent record, and that record's leaf hash. The file is an unsigned
 * cache: it counts only where it leads to a signed root, and deleting it costs only time.
 */
export interface Head {
  readonly position: Position;
  readonly before: Chain;
  readonly leaf: Buffer;
}

export function formatHead({ position, before, leaf }: Head): string {
  const peaks = before.tree.peaks.map((peak) => peak.toString('base64'));
  return `${JSON.stringify({ ...position, seq: before.size, prev: before.prev, peaks, leaf: leaf.toString('base64') })}\n`;
}

export function readHead(folder: string): Head | undefined {
  try {
    const saved = JSON.parse(readUserFile(join(folder, HEAD_FILE), 'the head', MAX_HEAD_BYTES).toString());
    const [leaf, ...peaks] = [saved.leaf, ...saved.peaks].map((hash: string) => Buffer.from(hash, 'base64'));
    const usable =
      [saved.segment, saved.offset, saved.seq].every((count) => Number.isSafeInteger(count) && count >= 0) &&
      peaks.length === subtreeSizes(saved.seq).length &&
      [leaf, ...peaks].every((hash) => hash?.length === 32);
    if (!usable || !leaf) return undefined;
    const position = { segment: saved.segment, offset: saved.offset };
    return { position, before: new Chain(new Tree(saved.seq, peaks), saved.prev), leaf };
  } catch {
    return undefined;
  }
}
