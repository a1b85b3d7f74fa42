// How a replica's key becomes known to the console. A credential is a signing key, so it never travels, and the
// console's log needs only its public half.
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { z } from 'zod';
import type { Role } from '../core/config/writers.js';
import { CustosError } from '../core/errors.js';
import { readUserText } from '../core/text.js';
import { pemOf, type Signer, signNote } from './keys.js';
import { formatVerifierKey, openNote, parseVerifierKey, type VerifierKey } from './verify/note.js';

const PREFIX = 'custos-enrol-1.';
const HEADING = 'custos/enrolment/v1';

export interface Credential {
  readonly role: Role;
  /** Its name is the credential's id. */
  readonly signer: Signer;
  /** The public keys that a replica needs: for the console's orders, and to seal evidence. */
  readonly console: string;
  readonly vault: string;
}

const written = z.object({
  role: z.enum(['gateway', 'worker']),
  key: z.string(),
  secret: z.string(),
  console: z.string(),
  vault: z.string(),
});

export function formatCredential({ signer, ...rest }: Credential): string {
  const fields = { ...rest, key: formatVerifierKey(signer.verifier), secret: pemOf(signer) };
  return PREFIX + Buffer.from(JSON.stringify(fields)).toString('base64url');
}

export function readCredential(path: string, role: Role): Credential {
  const text = readUserText(path, 'the enrolment credential').replace(/\s/g, '');
  const refuse = (problem: string): CustosError =>
    new CustosError('KEY_INVALID', `${path}: ${problem}. Put in it the line that "custos enrol ${role}" prints.`);
  let credential: Credential | undefined;
  try {
    const { key, secret, ...rest } = written.parse(
      JSON.parse(Buffer.from(text.slice(PREFIX.length), 'base64url').toString()),
    );
    const signer = { verifier: parseVerifierKey(key, path), privateKey: createPrivateKey(secret) };
    if (text.startsWith(PREFIX) && createPublicKey(signer.privateKey).equals(signer.verifier.key))
      credential = { ...rest, signer };
  } catch {
    // What went wrong could quote the secret.
  }
  if (!credential) throw refuse('this is not an enrolment credential, or not all of one');
  if (credential.role !== role) throw refuse(`this credential is for a ${credential.role}`);
  return credential;
}

const textOf = (writer: string, key: string): string => `${HEADING}\n${writer}\n${key}\n`;

export function signEnrolment(writer: string, own: Signer, credential: Signer): string {
  return signNote(textOf(writer, formatVerifierKey(own.verifier)), credential, own);
}

/** The id of the credential that a request claims to be signed with. */
export function credentialIn(note: string): string | undefined {
  return /\n\n— (\S+) /.exec(note)?.[1];
}

/** Whether both the credential and the key itself ask for this key to be this writer's. */
export function asksToEnrol(note: string, writer: string, key: VerifierKey, credential: VerifierKey): boolean {
  return [key, credential].every((signer) => {
    const opened = openNote(note, [signer]);
    return 'text' in opened && opened.text === textOf(writer, formatVerifierKey(key));
  });
}
