import { CustosError } from '../core/errors.js';
import { LogTree } from './log-tree.js';
import { lineageOf } from './verify/lineage.js';
import { readCheckpoint } from './verify/log.js';
import { leafHash } from './verify/merkle.js';
import type { VerifierKey } from './verify/note.js';
import { provesInclusion, type TreeHead } from './verify/proof.js';
import { PROOF_HEADING } from './verify/record-proof.js';
import { listSegments, readSegment } from './verify/segments.js';

export interface RecordProof {
  readonly seq: number;
  /** The record as it stands in the log, without its newline. */
  readonly line: string;
  readonly path: readonly Buffer[];
  /** The signed checkpoint that the path leads to. */
  readonly note: string;
}

/** Gives audit paths to one tree head, each checked before it is given. It remembers what it has read. */
export function pathsTo(folder: string, head: TreeHead): (seq: number, leaf: Buffer) => Promise<Buffer[]> {
  // A summary is only a cache, so a bad one must not cost a good record its proof.
  const trees = [new LogTree(folder), new LogTree(folder, false)];
  return async (seq, leaf) => {
    for (const tree of trees) {
      const path = await tree.inclusion(seq, head.size);
      if (provesInclusion(seq, leaf, path, head)) return path;
    }
    throw new CustosError('LOG_DAMAGED', `${folder}: record ${seq} does not fit the checkpoint. Run "custos verify".`);
  };
}

/** Proves records of one log, in order of `seq`, all against its latest checkpoint. */
export async function* proveRecords(
  folder: string,
  keys: readonly VerifierKey[],
  seqs: Iterable<number>,
): AsyncGenerator<RecordProof> {
  const checkpoint = readCheckpoint(folder, lineageOf(folder, keys).current);
  if ('kind' in checkpoint) throw new CustosError('LOG_DAMAGED', `${folder}: ${checkpoint.message}.`);
  const wanted = [...new Set(seqs)].sort((a, b) => b - a);
  const none = (why: string): Error => new CustosError('NO_PROOF', `${folder}: ${why}.`);
  if ((wanted[0] ?? -1) >= checkpoint.size)
    throw none(`the checkpoint covers ${checkpoint.size} records, and record ${wanted[0]} is not yet among them`);
  const [pathOf, segments] = [pathsTo(folder, checkpoint), listSegments(folder)];
  for (let next = wanted.at(-1); next !== undefined; next = wanted.at(-1)) {
    const segment = segments.findLast((first) => first <= next);
    for await (const lines of segment === undefined ? [] : readSegment(folder, { segment, offset: 0 })) {
      for (const { segment: first, number, bytes } of lines) {
        const seq = first + number - 1;
        if (seq !== wanted.at(-1)) continue;
        wanted.pop();
        yield { seq, line: bytes.toString(), path: await pathOf(seq, leafHash(bytes)), note: checkpoint.note };
      }
      if (wanted.length === 0) return;
    }
    if (wanted.at(-1) === next) throw none(`record ${next} has expired, or was removed`);
  }
}

/** As C2SP's tlog-proof. With `withRecord`, its `extra` is the record, so that the file can be checked alone. */
export function formatProof({ seq, line, path, note }: RecordProof, withRecord = false): string {
  const extra = withRecord ? [`extra ${Buffer.from(line).toString('base64')}`] : [];
  return [PROOF_HEADING, ...extra, `index ${seq}`, ...path.map((hash) => hash.toString('base64')), '', note].join('\n');
}
