import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, randomBytes, sign } from 'node:crypto';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { readUserText } from '../core/text.js';
import type { Tree } from './verify/merkle.js';
import { formatVerifierKey, keyId, parseVerifierKey, typedKeyOf, type VerifierKey } from './verify/note.js';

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

export function newSigner(name: string): Signer {
  const { privateKey, publicKey } = generateKeyPairSync('ed25519');
  return { privateKey, verifier: { name, id: keyId(name, typedKeyOf(publicKey)), key: publicKey } };
}

export function pemOf({ privateKey }: Signer): string {
  return privateKey.export({ type: 'pkcs8', format: 'pem' }) as string;
}

/** Makes a writer's key pair. The name has a random part because it is also the log's origin, which must be unique. */
export async function createSigner(
  keysDir: string,
  writer: string,
  name = `custos/${randomBytes(8).toString('hex')}/${writer}`,
): Promise<Signer> {
  const signer = newSigner(name);
  mkdirSync(keysDir, { recursive: true });
  await writeDurably(join(keysDir, `${writer}.key`), pemOf(signer), 0o600);
  await writeDurably(join(keysDir, `${writer}.vkey`), `${formatVerifierKey(signer.verifier)}\n`, 0o644);
  return readSigner(keysDir, writer);
}

export function signatureLine(text: string, { verifier, privateKey }: Signer): string {
  const field = Buffer.concat([verifier.id, sign(null, Buffer.from(text), privateKey)]);
  return `— ${verifier.name} ${field.toString('base64')}\n`;
}

/** A C2SP signed note. `text` ends with a newline. */
export function signNote(text: string, ...signers: Signer[]): string {
  return `${text}\n${signers.map((signer) => signatureLine(text, signer)).join('')}`;
}

/** A C2SP checkpoint of the tree. */
export function signCheckpoint(signer: Signer, tree: Tree): string {
  return signNote(`${signer.verifier.name}\n${tree.size}\n${tree.root().toString('base64')}\n`, signer);
}

/** A verifier key given as its line, or as its file. `where` names the place that gave it. */
export function readGivenKey(given: string, where: string, type?: number): VerifierKey {
  const isFile = existsSync(given) || !given.includes('+');
  return isFile
    ? parseVerifierKey(readUserText(given, 'the verifier key'), given, type)
    : parseVerifierKey(given, where, type);
}
