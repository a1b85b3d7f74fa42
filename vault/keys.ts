import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Encrypter, generateX25519Identity, identityToRecipient } from 'age-encryption';
import { writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { tryLock } from '../core/lock.js';
import type { Logger } from '../core/logger.js';
import { shellWord } from '../core/programs.js';
import { readUserText } from '../core/text.js';

export const RECIPIENT_FILE = 'vault.pub';
export const IDENTITY_FILE = 'vault.key';
const LOCK_TRIES = 500;

function readKeyLine(path: string, what: string): string {
  const lines = readUserText(path, what).split('\n');
  return lines.map((line) => line.trim()).find((line) => line !== '' && !line.startsWith('#')) ?? '';
}

/** The vault's public key: all that the gateway and the worker ever hold of it. */
export function readRecipient(keysDir: string): string {
  const path = join(keysDir, RECIPIENT_FILE);
  const cure = `Write it with: age-keygen -y ${shellWord(join(keysDir, IDENTITY_FILE))} > ${shellWord(path)}`;
  if (!existsSync(path)) throw new CustosError('KEY_INVALID', `${path}: the vault's public key is missing. ${cure}`);
  const recipient = readKeyLine(path, "the vault's public key");
  try {
    new Encrypter().addRecipient(recipient);
  } catch {
    throw new CustosError('KEY_INVALID', `${path}: this is not an age public key. ${cure}`);
  }
  return recipient;
}

export function readIdentity(keysDir: string): string {
  return readKeyLine(join(keysDir, IDENTITY_FILE), "the vault's private key");
}

export function hasVaultKey(keysDir: string): boolean {
  return existsSync(join(keysDir, RECIPIENT_FILE)) || existsSync(join(keysDir, IDENTITY_FILE));
}

export async function createVaultKeys(keysDir: string): Promise<void> {
  const identity = await generateX25519Identity();
  const recipient = await identityToRecipient(identity);
  mkdirSync(keysDir, { recursive: true });
  await writeDurably(join(keysDir, IDENTITY_FILE), `# public key: ${recipient}\n${identity}\n`, 0o600);
  await writeDurably(join(keysDir, RECIPIENT_FILE), `${recipient}\n`, 0o644);
}

/** Reads the public key, making the pair on a first start. The lock keeps two processes from each making one. */
export async function ensureRecipient(keysDir: string, logger: Logger): Promise<string> {
  const lockFile = join(keysDir, '.lock');
  for (let tries = 0; tries < LOCK_TRIES && !existsSync(join(keysDir, RECIPIENT_FILE)); tries++) {
    const lock = tryLock(lockFile);
    if (!lock) {
      await delay(10);
      continue;
    }
    try {
      if (hasVaultKey(keysDir)) break;
      await createVaultKeys(keysDir);
      rmSync(lockFile, { force: true });
      logger.warn(
        `made ${join(keysDir, IDENTITY_FILE)}, which opens all evidence: back it up and move it off this host`,
      );
    } finally {
      lock.release();
    }
  }
  return readRecipient(keysDir);
}
