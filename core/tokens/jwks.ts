import { createPublicKey, type JsonWebKey } from 'node:crypto';
import type { JSONWebKeySet } from 'jose';
import type { Dispatcher } from 'undici';
import { parseHttpUrl } from '../config/values.js';
import { CustosError } from '../errors.js';
import { fetchJson, MAX_JSON_REPLY_BYTES } from '../fetch-json.js';
import { parseUserJson, readUserText } from '../text.js';

export const FETCH_TIMEOUT_MS = 3000;
export const MAX_KEYS = 1000;

/** Why a JWK cannot verify tokens, if it cannot. */
function keyProblem(key: JsonWebKey | null): string | undefined {
  if (key?.kty === 'oct') return "is a shared secret. Use the issuer's public keys";
  if (key?.d !== undefined) return 'is a private key. Keep only its public part';
  try {
    const { modulusLength = 2048 } =
      createPublicKey({ key: key as JsonWebKey, format: 'jwk' }).asymmetricKeyDetails ?? {};
    return modulusLength < 2048 ? 'is shorter than 2048 bits. Use a longer one' : undefined;
  } catch {
    return 'is not a whole RSA, EC or OKP public key. Copy it again from the issuer';
  }
}

function keysIn(given: unknown): JsonWebKey[] | undefined {
  const { keys, kty } = (given ?? {}) as { keys?: unknown; kty?: unknown };
  const list = kty === undefined ? keys : [given];
  return Array.isArray(list) && list.length <= MAX_KEYS ? list : undefined;
}

/** A file is the operator's own, so any key in it that cannot work is an error. */
export function readJwks(path: string): JSONWebKeySet {
  const keys = keysIn(parseUserJson(readUserText(path, 'the key set', MAX_JSON_REPLY_BYTES), path));
  if (!keys)
    throw new CustosError(
      'KEY_INVALID',
      `${path}: this is not a key set. Write {"keys": […]} with up to ${MAX_KEYS} public keys.`,
    );
  for (const [index, key] of keys.entries()) {
    const problem = keyProblem(key);
    if (problem) throw new CustosError('KEY_INVALID', `${path}: keys[${index}] ${problem}.`);
  }
  return { keys } as JSONWebKeySet;
}

/** An issuer may publish keys of kinds that we do not know, which are passed over. */
export async function fetchJwks(dispatcher: Dispatcher, url: URL): Promise<JSONWebKeySet> {
  const keys = keysIn(await fetchJson(dispatcher, { url, timeoutMs: FETCH_TIMEOUT_MS }));
  if (!keys) throw new Error('the answer is not a key set');
  return { keys: keys.filter((key) => !keyProblem(key)) } as JSONWebKeySet;
}

/** OpenID Connect discovery. */
export async function discoverJwks(dispatcher: Dispatcher, issuer: string): Promise<URL> {
  const url = new URL(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`);
  const found = (await fetchJson(dispatcher, { url, timeoutMs: FETCH_TIMEOUT_MS })) as {
    issuer?: unknown;
    jwks_uri?: unknown;
  } | null;
  if (found?.issuer !== issuer)
    throw new Error('its discovery document names another issuer; the two must match exactly');
  const jwks = parseHttpUrl(String(found.jwks_uri));
  if (!jwks || (url.protocol === 'https:' && jwks.protocol !== 'https:'))
    throw new Error('its discovery document has no safe jwks_uri');
  return jwks;
}
