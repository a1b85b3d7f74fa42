import { generateKeyPairSync, randomUUID, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const PRINCIPALS = 1000;
export const ISSUER = 'https://idp.example';
export const AUDIENCE = 'shop';
/** Order numbers are drawn from this many, so that hardly any request comes twice. */
export const ORDERS = 1_000_000;
/** The share of requests whose path ends in /refund, which a capture rule can pick out. */
export const REFUNDS = 0.12;

export interface Callers {
  readonly tokens: readonly string[];
  /** The same tokens, one to a line. */
  readonly tokensFile: string;
  readonly jwksFile: string;
  /** A good token that the policy does not let through. */
  readonly stranger: string;
}

export function pathFor(order: number, draw: number): string {
  return `/orders/${order}${draw < REFUNDS ? '/refund' : draw < 0.5 ? '/items' : ''}`;
}

/** An RS256 token for each principal, and their issuer's key set. */
export function makeCallers(folder: string): Callers {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const part = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url');
  const iat = Math.floor(Date.now() / 1000);
  const tokenOf = (sub: string, roles: string[]): string => {
    const claims = { iss: ISSUER, aud: AUDIENCE, sub, roles, jti: randomUUID(), iat, exp: iat + 7200 };
    const signed = `${part({ alg: 'RS256', kid: 'bench' })}.${part(claims)}`;
    return `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`;
  };
  const tokens = Array.from({ length: PRINCIPALS }, (_, n) => tokenOf(`user-${n}`, ['customer']));
  const [tokensFile, jwksFile] = [join(folder, 'tokens.txt'), join(folder, 'jwks.json')];
  writeFileSync(tokensFile, `${tokens.join('\n')}\n`);
  writeFileSync(
    jwksFile,
    JSON.stringify({ keys: [{ ...publicKey.export({ format: 'jwk' }), kid: 'bench', alg: 'RS256' }] }),
  );
  return { tokens, tokensFile, jwksFile, stranger: tokenOf('stranger', []) };
}
