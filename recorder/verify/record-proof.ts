import { type Checkpoint, openCheckpoint } from './checkpoint.js';
import { leafHash } from './merkle.js';
import { strictBase64, type VerifierKey } from './note.js';
import { provesInclusion } from './proof.js';

export const PROOF_HEADING = 'c2sp.org/tlog-proof@v1';
export const MAX_PROOF_BYTES = 256 * 1024;

const FORM = /^c2sp\.org\/tlog-proof@v1\n(?:extra (\S*)\n)?index (0|[1-9]\d{0,14})\n((?:\S+\n){0,63})\n(.+)$/s;

export type OpenedProof = { readonly line: string; readonly checkpoint: Checkpoint } | { readonly problem: string };

/** Checks a C2SP proof for a record's line. Without `line`, the record is the one in the proof's `extra`. */
export function openProof(proof: string, keys: readonly VerifierKey[], line?: Buffer): OpenedProof {
  const [, extra, index, hashes = '', note] = FORM.exec(proof) ?? [];
  if (note === undefined) return { problem: 'it is not a C2SP proof' };
  const record = line ?? (extra === undefined ? undefined : strictBase64(extra));
  if (!record) return { problem: 'it does not hold its record. Make it with "custos prove --with-record"' };
  const checkpoint = openCheckpoint(note, keys);
  if ('problem' in checkpoint) return { problem: `its checkpoint is bad: ${checkpoint.problem}` };
  const path = hashes.split('\n').slice(0, -1);
  const siblings = path.map((hash) => strictBase64(hash) ?? Buffer.alloc(0));
  return provesInclusion(Number(index), leafHash(record), siblings, checkpoint)
    ? { line: record.toString(), checkpoint }
    : { problem: 'the record is not in the signed log' };
}
