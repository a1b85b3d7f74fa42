import { verify } from 'node:crypto';
import { strictBase64, type VerifierKey } from './note.js';

/** The key type of a C2SP witness. */
export const COSIGNATURE_V1 = 0x04;

/** When a witness cosigned a checkpoint, in POSIX seconds, or undefined if the note has no good cosignature of it. */
export function cosignedAt(note: string, witness: VerifierKey): number | undefined {
  const split = note.lastIndexOf('\n\n');
  for (const line of note.slice(split + 2).split('\n')) {
    const [, name, encoded = ''] = /^— (\S+) (\S+)$/.exec(line) ?? [];
    const field = strictBase64(encoded);
    if (name !== witness.name || field?.length !== 76 || !witness.id.equals(field.subarray(0, 4))) continue;
    const seconds = field.readBigUInt64BE(4);
    const message = `cosignature/v1\ntime ${seconds}\n${note.slice(0, split + 1)}`;
    if (verify(null, Buffer.from(message), witness.key, field.subarray(12))) return Number(seconds);
  }
  return undefined;
}
