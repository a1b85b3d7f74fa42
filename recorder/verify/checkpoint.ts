import { openNote, strictBase64, type VerifierKey } from './note.js';
import type { TreeHead } from './proof.js';

export const MAX_CHECKPOINT_BYTES = 64 * 1024;

/** A C2SP checkpoint whose signature has been checked. */
export interface Checkpoint extends TreeHead {
  readonly origin: string;
  /** As it was signed. */
  readonly note: string;
  /** What to call it in a fault, if it was kept elsewhere. */
  readonly label?: string | undefined;
}

/** A log's origin is its key's name, so one writer's key cannot vouch for another's log. */
export function openCheckpoint(note: string, keys: readonly VerifierKey[]): Checkpoint | { problem: string } {
  const opened = openNote(note, keys);
  if ('problem' in opened) return opened;
  const [origin = '', size = '', encodedRoot = ''] = opened.text.split('\n');
  const root = strictBase64(encodedRoot);
  if (!/^(0|[1-9]\d{0,14})$/.test(size) || root?.length !== 32) return { problem: 'it is not a checkpoint' };
  if (!opened.signers.some((key) => key.name === origin)) return { problem: "another log's key signed it" };
  return { origin, size: Number(size), root, note };
}
