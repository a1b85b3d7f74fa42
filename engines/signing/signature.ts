import { existsSync } from 'node:fs';
import type { SigningConfig } from '../../core/config/custody.js';
import { writeDurably } from '../../core/durable.js';
import { CustosError } from '../../core/errors.js';
import { readUserText } from '../../core/text.js';
import { readGivenKey, type Signer, signatureLine } from '../../recorder/keys.js';
import { openNote, type VerifierKey } from '../../recorder/verify/note.js';
import { listParts, type Parts } from './parts.js';

const HEADING = 'custos/signed-policy/v1';
const MAX_SIGNATURE_BYTES = 64 * 1024;
const FORM = /^(custos\/signed-policy\/v1\nversion ([1-9]\d{0,14})\n((?:[0-9a-f]{64} {2}\S+\n)*))\n((?:— \S+ \S+\n)+)$/;

/** A C2SP signed note that lists a version's parts. Nothing in it is trusted until `signersOf` has been asked. */
export interface Signature {
  readonly text: string;
  readonly version: number;
  readonly listing: string;
  readonly lines: readonly string[];
}

export function readSignature(path: string): Signature {
  const given = readUserText(path, 'the signatures', MAX_SIGNATURE_BYTES).replace(/[ \t]+$/gm, '');
  const [, text, version, listing = '', lines = ''] = FORM.exec(`${given.trim()}\n`) ?? [];
  if (text === undefined)
    throw new CustosError(
      'POLICY_INVALID',
      `${path}: this is not what "custos policy sign" writes. Remove it, and sign again.`,
    );
  return { text, version: Number(version), listing, lines: lines.split(/(?<=\n)/) };
}

export function trustedSigners({ signers }: SigningConfig): VerifierKey[] {
  return signers.map((given, index) => readGivenKey(given, `signing.signers[${index}]`));
}

/** Those of `keys` that have signed. One key under two names counts once. */
export function signersOf({ text, lines }: Signature, keys: readonly VerifierKey[]): VerifierKey[] {
  const signed = keys.filter((key) => lines.some((line) => 'signers' in openNote(`${text}\n${line}`, [key])));
  return signed.filter(({ key }, index) => signed.findIndex((other) => other.key.equals(key)) === index);
}

/** Adds a signature to the version in the file or, if the parts have changed, begins the next version. */
export async function sign(
  path: string,
  parts: Parts,
  signer: Signer,
  nowMs: number,
  anew = false,
): Promise<Signature> {
  const before = existsSync(path) ? readSignature(path) : undefined;
  const listing = listParts(parts);
  const same = !anew && before?.listing === listing ? before : undefined;
  // By the clock, so that a version made without the last one at hand is still the newer.
  const version = same?.version ?? Math.max(Math.floor(nowMs / 1000), (before?.version ?? 0) + 1);
  const text = `${HEADING}\nversion ${version}\n${listing}`;
  const lines = [...new Set([...(same?.lines ?? []), signatureLine(text, signer)])];
  await writeDurably(path, `${text}\n${lines.join('')}`, 0o644);
  return { text, version, listing, lines };
}
