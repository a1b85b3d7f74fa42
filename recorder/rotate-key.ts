import { createPrivateKey, createPublicKey } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { lchown, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { syncFolder, writeDurably } from '../core/durable.js';
import { isRoot } from '../core/users.js';
import { newSigner, pemOf, type Signer, signNote } from './keys.js';
import type { Log } from './log.js';
import { LOG_FILE_MODE } from './segment-writer.js';
import { ROTATION_HEADING, readRotations } from './verify/lineage.js';
import { CHECKPOINT_FILE } from './verify/log.js';
import { formatVerifierKey, type VerifierKey } from './verify/note.js';

export interface KeyPlaces {
  readonly folder: string;
  readonly keysDir: string;
  readonly writer: string;
}

const nextKeyPath = ({ keysDir, writer }: KeyPlaces): string => join(keysDir, `${writer}.key.next`);

/** Root may be doing this for a writer that runs as another user. */
async function writeLike(model: string, path: string, content: string, mode: number): Promise<void> {
  const { uid, gid } = statSync(model);
  await writeDurably(path, content, mode);
  if (isRoot()) await lchown(path, uid, gid);
}

/**
 * Hands a log over to a new key of the same name, and closes it. The rotation note is the moment of
 * change: until it is written the old key holds, and afterwards `finishRotation` leads to the new one.
 */
export async function rotateKey(
  places: KeyPlaces,
  log: Log<never>,
  old: Signer,
  operator: string,
): Promise<VerifierKey> {
  const { folder, keysDir, writer } = places;
  const next = newSigner(old.verifier.name);
  const [from, to] = [formatVerifierKey(old.verifier), formatVerifierKey(next.verifier)];
  try {
    await writeLike(join(keysDir, `${writer}.key`), nextKeyPath(places), pemOf(next), 0o600);
    await log.append({ type: 'key.rotated', from, to, operator });
    await log.checkpoint();
  } catch (error) {
    await log.close();
    throw error;
  }
  await log.close(async () => {
    const checkpoint = join(folder, CHECKPOINT_FILE);
    const [text] = readFileSync(checkpoint, 'utf8').split(/(?<=\n)\n/) as [string];
    await writeLike(folder, checkpoint, signNote(text, old, next), LOG_FILE_MODE);
    const note = signNote(`${ROTATION_HEADING}\n${from}\n${to}\n`, old, next);
    await writeLike(folder, join(folder, `rotation-${String(log.size).padStart(20, '0')}`), note, 0o440);
    await finishRotation(places);
  });
  return next.verifier;
}

/** Puts the new key in place if its rotation was written, and otherwise forgets it. Call it holding the log's lock. */
export async function finishRotation(places: KeyPlaces): Promise<void> {
  const { folder, keysDir, writer } = places;
  const path = nextKeyPath(places);
  if (!existsSync(path)) return;
  const key = createPublicKey(createPrivateKey(readFileSync(path)));
  const rotation = readRotations(folder).find(({ to }) => to.key.equals(key));
  if (!rotation) return rm(path);
  await writeLike(path, join(keysDir, `${writer}.vkey`), `${formatVerifierKey(rotation.to)}\n`, 0o644);
  await rename(path, join(keysDir, `${writer}.key`));
  await syncFolder(keysDir);
}
