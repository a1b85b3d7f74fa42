import { generateKeyPairSync } from 'node:crypto';
import { SignJWT } from 'jose';

export const ISSUER = 'https://idp.example';

export function signingKey(kid = 'k1', iss = ISSUER) {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return {
    jwk: { ...publicKey.export({ format: 'jwk' }), kid },
    sign: (claims = {}, header = {}) =>
      new SignJWT({ iss, aud: 'shop', sub: 'ana', exp: Math.floor(Date.now() / 1000) + 600, ...claims })
        .setProtectedHeader({ alg: 'ES256', kid, ...header })
        .sign(privateKey),
  };
}

export const KEY = signingKey();
export const IDENTITY = { issuers: [{ issuer: ISSUER, audience: 'shop', jwks: 'jwks.json' }] };
export const bearer = async (claims = {}, key = KEY) => ({ authorization: `Bearer ${await key.sign(claims)}` });
