import { randomBytes } from 'node:crypto';
import { z } from 'zod';
import { formatTime, now } from '../../core/clock.js';
import { sha256 } from '../../core/ids.js';
import type { Minted } from '../../recorder/entries/console.js';
import { type Signer, signNote } from '../../recorder/keys.js';
import { openNote, type VerifierKey } from '../../recorder/verify/note.js';

export const ROLES = ['investigator', 'approver', 'operator'] as const;
export const LOCAL_ISSUER = 'custos';
export const TOKEN_PREFIX = 'custos_';
export const LOCAL_TOKENS_OFF =
  'local tokens are off, since console.issuers is set. Use a token from your identity provider';
const HEADING = 'custos/mint/v1';
const FRESH_MS = 60_000;

const word = z.string().regex(/^[^\p{C}\s](?:[^\p{C}]{0,126}[^\p{C}\s])?$/u);

export const mintingSchema = z.object({
  name: word,
  roles: z.array(word).min(1).max(32),
  operator: z.string().max(256),
});
const signedSchema = mintingSchema.extend({
  token: z.string().regex(/^[0-9a-f]{64}$/),
  expires: z.iso.datetime(),
  at: z.number(),
});

/**
 * A token is random, and good only because its hash is in the console's log: so not even the holder of
 * the key can have one that is not on record. Gives it with the signed order to record it.
 */
export function newToken(
  minting: z.output<typeof mintingSchema>,
  forMs: number,
  signer: Signer,
): { token: string; order: string } {
  const token = TOKEN_PREFIX + randomBytes(32).toString('base64url');
  const signed = { ...minting, token: sha256(token), expires: formatTime(now() + forMs), at: now() };
  return { token, order: signNote(`${HEADING}\n${JSON.stringify(signed)}\n`, signer) };
}

/** The record that an order asks for, if the console's own key signed it just now. */
export function openMinting(order: string, key: VerifierKey): Minted | undefined {
  const opened = openNote(order, [key]);
  const [heading, json = ''] = 'text' in opened ? opened.text.split('\n') : [];
  const signed = heading === HEADING ? signedSchema.safeParse(JSON.parse(json)).data : undefined;
  if (!signed || Math.abs(now() - signed.at) > FRESH_MS) return undefined;
  const { name, roles, token, expires, operator } = signed;
  return { type: 'token.minted', token, for: { iss: LOCAL_ISSUER, sub: name }, roles, expires, operator };
}
