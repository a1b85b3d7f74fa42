import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readUserFile } from '../../core/text.js';
import { openNote, parseVerifierKey, type VerifierKey } from './note.js';

export const ROTATION_HEADING = 'custos/key-rotation/v1';
const MAX_ROTATION_BYTES = 4096;

/** A log's key handing over to its next one, in a note that both have signed. */
export interface Rotation {
  readonly from: VerifierKey;
  readonly to: VerifierKey;
  readonly note: string;
}

export interface Lineage {
  /** Those that may sign the log's checkpoint now. */
  readonly current: readonly VerifierKey[];
  /** With the retired ones, which still open the checkpoints of their time. */
  readonly all: readonly VerifierKey[];
}

export function sameKey(a: VerifierKey, b: VerifierKey): boolean {
  return a.name === b.name && a.key.equals(b.key);
}

/** None, if it does not hold. */
export function openRotation(read: () => string): Rotation[] {
  try {
    const note = read();
    const [heading, ...lines] = note.split('\n', 3);
    const [from, to] = lines.map((line) => parseVerifierKey(line, 'a key rotation')) as [VerifierKey, VerifierKey];
    const signedByBoth = [from, to].every((key) => 'signers' in openNote(note, [key]));
    return heading === ROTATION_HEADING && from.name === to.name && signedByBoth ? [{ from, to, note }] : [];
  } catch {
    return [];
  }
}

/** Oldest first. A note that does not hold is passed over, which can only leave a key untrusted. */
export function readRotations(folder: string): Rotation[] {
  try {
    const names = readdirSync(folder).filter((name) => /^rotation-\d{20}$/.test(name));
    return names
      .sort()
      .flatMap((name) =>
        openRotation(() => readUserFile(join(folder, name), 'a key rotation', MAX_ROTATION_BYTES).toString()),
      );
  } catch {
    return [];
  }
}

/** Follows rotations from the trusted keys both ways, but never onward from a key that was reached backwards: it may have been stolen since. */
export function lineageOf(folder: string, trusted: readonly VerifierKey[]): Lineage {
  return followRotations(readRotations(folder), trusted);
}

export function followRotations(rotations: readonly Rotation[], trusted: readonly VerifierKey[]): Lineage {
  let current = [...trusted];
  const all = [...trusted];
  for (const { from, to } of rotations) {
    if (!current.some((key) => sameKey(key, from))) continue;
    current = [...current.filter((key) => !sameKey(key, from)), to];
    all.push(to);
  }
  for (const { from, to } of rotations.toReversed()) if (all.some((key) => sameKey(key, to))) all.push(from);
  return { current, all };
}
