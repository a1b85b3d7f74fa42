// Wasm calls builtins synchronously, and jose is asynchronous, so signatures are checked with node:crypto here.
import {
  constants,
  createHmac,
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  type JsonWebKey,
  type KeyObject,
  sign,
  timingSafeEqual,
  verify,
} from 'node:crypto';
import { LRUCache } from 'lru-cache';

const FAMILIES = {
  HS: { keyType: undefined, options: {} },
  RS: { keyType: 'rsa', options: {} },
  PS: { keyType: 'rsa', options: { padding: constants.RSA_PKCS1_PSS_PADDING } },
  ES: { keyType: 'ec', options: { dsaEncoding: 'ieee-p1363' } },
  Ed: { keyType: 'ed25519', options: {} },
} as const;

export const ALGORITHMS: readonly string[] = [
  ...['HS', 'RS', 'PS', 'ES'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`)),
  'EdDSA',
];

export interface Jws {
  readonly header: Record<string, unknown>;
  readonly payload: Buffer;
  readonly signed: Buffer;
  readonly signature: Buffer;
}

export function parseJws(token: string): Jws {
  const [, header, payload = '', signature = ''] = /^([\w-]+)=*\.([\w-]*)=*\.([\w-]*)=*$/.exec(token) ?? [];
  if (header === undefined) throw new Error('not a JWS');
  return {
    header: parseObject(Buffer.from(header, 'base64url')),
    payload: Buffer.from(payload, 'base64url'),
    signed: Buffer.from(token.slice(0, token.lastIndexOf('.'))),
    signature: Buffer.from(signature, 'base64url'),
  };
}

export function parseObject(json: Buffer | string): Record<string, unknown> {
  const value = JSON.parse(json.toString());
  if (typeof value !== 'object' || value === null || Array.isArray(value)) throw new Error('not an object');
  return value;
}

function schemeOf(alg: string): (typeof FAMILIES)[keyof typeof FAMILIES] & { digest: string | null } {
  if (!ALGORITHMS.includes(alg)) throw new Error('unknown algorithm');
  return {
    ...FAMILIES[alg.slice(0, 2) as keyof typeof FAMILIES],
    digest: alg === 'EdDSA' ? null : `sha${alg.slice(2)}`,
  };
}

export function signJws(alg: string, signed: Buffer, key: KeyObject): Buffer {
  const { digest, keyType, options } = schemeOf(alg);
  if (key.asymmetricKeyType !== keyType) throw new Error('the key does not fit the algorithm');
  if (key.type === 'secret')
    return createHmac(digest as string, key)
      .update(signed)
      .digest();
  return sign(digest, signed, { key, ...options, saltLength: constants.RSA_PSS_SALTLEN_DIGEST });
}

export function verifyJws(alg: string, { signed, signature }: Jws, key: KeyObject): boolean {
  const { digest, keyType, options } = schemeOf(alg);
  if (key.asymmetricKeyType !== keyType) return false;
  if (key.type !== 'secret') return verify(digest, signed, { key, ...options }, signature);
  const expected = signJws(alg, signed, key);
  return expected.length === signature.length && timingSafeEqual(expected, signature);
}

export interface PublicKey {
  readonly key: KeyObject;
  readonly kid?: unknown;
  readonly alg?: unknown;
}

const parsedKeys = new LRUCache<string, PublicKey[]>({ max: 64 });

/** The keys in a PEM certificate, a PEM public key, a JWK or a JWK set. */
export function publicKeys(text: string): PublicKey[] {
  let keys = parsedKeys.get(text);
  if (keys) return keys;
  if (text.includes('-----BEGIN')) keys = [{ key: createPublicKey(text) }];
  else {
    const given = parseObject(text);
    const jwks = (given.keys ?? [given]) as JsonWebKey[];
    keys = jwks.map((jwk) => ({ key: importJwk(jwk, createPublicKey), kid: jwk.kid, alg: jwk.alg }));
  }
  parsedKeys.set(text, keys);
  return keys;
}

export function privateKey(jwk: JsonWebKey): KeyObject {
  return importJwk(jwk, createPrivateKey);
}

function importJwk(jwk: JsonWebKey, create: (input: { key: JsonWebKey; format: 'jwk' }) => KeyObject): KeyObject {
  return jwk.kty === 'oct'
    ? createSecretKey(Buffer.from(jwk.k ?? '', 'base64url'))
    : create({ key: jwk, format: 'jwk' });
}
