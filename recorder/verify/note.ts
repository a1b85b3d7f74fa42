import { createHash, createPublicKey, type KeyObject, verify } from 'node:crypto';
import { CustosError } from '../../core/errors.js';

export const ED25519 = 0x01;
const MAX_SIGNATURES = 100;

/** A C2SP verifier key: `name+id+key`. */
export interface VerifierKey {
  readonly name: string;
  readonly id: Buffer;
  readonly key: KeyObject;
}

export function keyId(name: string, typedKey: Buffer): Buffer {
  return createHash('sha256').update(`${name}\n`).update(typedKey).digest().subarray(0, 4);
}

/** Node's decoder skips what it does not know, which would let a changed text pass for the original. */
export function strictBase64(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'base64');
  return bytes.toString('base64') === text ? bytes : undefined;
}

/** The type byte, then the 32 bytes of an Ed25519 public key. */
export function typedKeyOf(key: KeyObject): Buffer {
  return Buffer.concat([Buffer.of(ED25519), key.export({ type: 'spki', format: 'der' }).subarray(-32)]);
}

export function formatVerifierKey({ name, id, key }: VerifierKey): string {
  return `${name}+${id.toString('hex')}+${typedKeyOf(key).toString('base64')}`;
}

export function parseVerifierKey(text: string, where: string, type: number = ED25519): VerifierKey {
  const [, name = '', id = '', encoded = ''] = /^([^+\s]+)\+([0-9a-f]{8})\+(\S+)$/.exec(text.trim()) ?? [];
  const typedKey = strictBase64(encoded);
  if (typedKey?.length !== 33 || typedKey[0] !== type || keyId(name, typedKey).toString('hex') !== id) {
    const source = type === ED25519 ? 'of a .vkey file' : 'that the witness publishes, of the cosignature/v1 type';
    throw new CustosError('KEY_INVALID', `${where}: not a verifier key. Give the line NAME+ID+KEY ${source}.`);
  }
  const jwk = { kty: 'OKP', crv: 'Ed25519', x: typedKey.subarray(1).toString('base64url') };
  return { name, id: Buffer.from(id, 'hex'), key: createPublicKey({ key: jwk, format: 'jwk' }) };
}

export type OpenedNote = { readonly text: string; readonly signers: VerifierKey[] } | { readonly problem: string };

/** Checks a C2SP signed note. Signatures of unknown keys are passed over; a bad one of a known key sinks it. */
export function openNote(note: string, keys: readonly VerifierKey[]): OpenedNote {
  const split = note.lastIndexOf('\n\n');
  const lines = note.slice(split + 2, -1).split('\n');
  if (split < 0 || !note.endsWith('\n') || /[^\n\x20-\u{10ffff}]/u.test(note) || lines.length > MAX_SIGNATURES) {
    return { problem: 'it is not a signed note' };
  }
  const text = note.slice(0, split + 1);
  const signers: VerifierKey[] = [];
  for (const line of lines) {
    const [, name, encoded = ''] = /^— ([^+\s]+) (\S+)$/.exec(line) ?? [];
    const field = strictBase64(encoded);
    if (!field || field.length < 5) return { problem: 'a signature line is malformed' };
    const signer = keys.find((key) => key.name === name && key.id.equals(field.subarray(0, 4)));
    if (!signer) continue;
    if (!verify(null, Buffer.from(text), signer.key, field.subarray(4))) return { problem: 'its signature is wrong' };
    signers.push(signer);
  }
  return signers.length > 0 ? { text, signers } : { problem: 'no trusted key signed it' };
}
