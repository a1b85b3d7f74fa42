import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Encrypter, generateX25519Identity, identityToRecipient } from 'age-encryption';
import { keyedClasses } from '../core/config/classes.js';
import type { Config } from '../core/config/load.js';
import { writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { tryLock } from '../core/lock.js';
import type { Logger } from '../core/logger.js';
import { shellWord } from '../core/programs.js';
import { readUserText } from '../core/text.js';

export const RECIPIENT_FILE = 'vault.pub';
export const IDENTITY_FILE = 'vault.key';
const LOCK_TRIES = 500;

/** A data class's pair lies in `classes/`, where no name can be taken for a writer's. */
export function keyFiles(keysDir: string, dataClass?: string): { identity: string; recipient: string } {
  if (dataClass === undefined)
    return { identity: join(keysDir, IDENTITY_FILE), recipient: join(keysDir, RECIPIENT_FILE) };
  const stem = join(keysDir, 'classes', dataClass);
  return { identity: `${stem}.key`, recipient: `${stem}.pub` };
}

export function isRecipient(text: string): boolean {
  try {
    new Encrypter().addRecipient(text);
    return true;
  } catch {
    return false;
  }
}

export function readKeyLine(path: string, what: string): string {
  const lines = readUserText(path, what).split('\n');
  return lines.map((line) => line.trim()).find((line) => line !== '' && !line.startsWith('#')) ?? '';
}

/** The vault's public key: all that the gateway and the worker ever hold of it. */
export function readRecipient(keysDir: string, dataClass?: string): string {
  const { identity, recipient: path } = keyFiles(keysDir, dataClass);
  const cure =
    dataClass === undefined || existsSync(identity)
      ? `Write it with: age-keygen -y ${shellWord(identity)} > ${shellWord(path)}`
      : 'Make the pair with "custos keys create" where the console runs, and copy this file here.';
  if (!existsSync(path)) throw new CustosError('KEY_INVALID', `${path}: the vault's public key is missing. ${cure}`);
  const recipient = readKeyLine(path, "the vault's public key");
  if (!isRecipient(recipient)) throw new CustosError('KEY_INVALID', `${path}: this is not an age public key. ${cure}`);
  return recipient;
}

/** The public key of each data class that has its own. */
export function readClassRecipients(config: Pick<Config, 'keysDir' | 'classes'>): ReadonlyMap<string, string> {
  return new Map(keyedClasses(config).map((name) => [name, readRecipient(config.keysDir, name)]));
}

export function readIdentity(keysDir: string, dataClass?: string): string {
  return readKeyLine(keyFiles(keysDir, dataClass).identity, "the vault's private key");
}

export function hasVaultKey(keysDir: string, dataClass?: string): boolean {
  return Object.values(keyFiles(keysDir, dataClass)).some(existsSync);
}

export async function createVaultKeys(keysDir: string, dataClass?: string): Promise<void> {
  const files = keyFiles(keysDir, dataClass);
  const identity = await generateX25519Identity();
  const recipient = await identityToRecipient(identity);
  mkdirSync(dirname(files.identity), { recursive: true });
  await writeDurably(files.identity, `# public key: ${recipient}\n${identity}\n`, 0o600);
  await writeDurably(files.recipient, `${recipient}\n`, 0o644);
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
