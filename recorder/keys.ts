import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, randomBytes, sign } from 'node:crypto';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { readUserText } from '../core/text.js';
import type { Tree } from './verify/merkle.js';
import { ED25519, keyId, parseVerifierKey, type VerifierKey } from './verify/note.js';

export interface Signer {
  readonly verifier: VerifierKey;
  readonly privateKey: KeyObject;
}

export function readVerifierKey(keysDir: string, writer: string): VerifierKey {
  const path = join(keysDir, `${writer}.vkey`);
  return parseVerifierKey(readUserText(path, `the ${writer}'s verifier key`), path);
}

export function hasSigner(keysDir: string, writer: string): boolean {
  return existsSync(join(keysDir, `${writer}.key`)) || existsSync(join(keysDir, `${writer}.vkey`));
}

export function readSigner(keysDir: string, writer: string): Signer {
  const path = join(keysDir, `${writer}.key`);
  const pem = readUserText(path, `the ${writer}'s signing key`);
  const verifier = readVerifierKey(keysDir, writer);
  let privateKey: KeyObject;
  try {
    privateKey = createPrivateKey(pem);
  } catch {
    throw new CustosError('KEY_INVALID', `${path}: not an Ed25519 private key in PEM form. Restore it from a backup.`);
  }
  if (!createPublicKey(privateKey).equals(verifier.key)) {
    throw new CustosError('KEY_INVALID', `${path}: this key does not match ${writer}.vkey. Restore the pair together.`);
  }
  return { verifier, privateKey };
}

/** Makes a writer's key pair. The name has a random part because it is also the log's origin, which must be unique. */
export async function createSigner(keysDir: string, writer: string): Promise<Signer> {
  const { privateKey, publicKey } = generateKeyPairSync('ed25519');
  const name = `custos/${randomBytes(8).toString('hex')}/${writer}`;
  const typedKey = Buffer.concat([Buffer.of(ED25519), publicKey.export({ type: 'spki', format: 'der' }).subarray(-32)]);
  const verifierKey = `${name}+${keyId(name, typedKey).toString('hex')}+${typedKey.toString('base64')}\n`;
  mkdirSync(keysDir, { recursive: true });
  await writeDurably(join(keysDir, `${writer}.key`), privateKey.export({ type: 'pkcs8', format: 'pem' }), 0o600);
  await writeDurably(join(keysDir, `${writer}.vkey`), verifierKey, 0o644);
  return readSigner(keysDir, writer);
}

/** A C2SP checkpoint of the tree, as a signed note. */
export function signCheckpoint({ verifier, privateKey }: Signer, tree: Tree): string {
  const text = `${verifier.name}\n${tree.size}\n${tree.root().toString('base64')}\n`;
  const field = Buffer.concat([verifier.id, sign(null, Buffer.from(text), privateKey)]);
  return `${text}\n— ${verifier.name} ${field.toString('base64')}\n`;
}
