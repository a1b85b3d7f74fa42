import { createSecretKey, type JsonWebKey } from 'node:crypto';
import canonicalize from 'canonicalize';
import { ALGORITHMS, type Jws, parseJws, parseObject, privateKey, publicKeys, signJws, verifyJws } from './jws.js';

type Builtin = (...args: never[]) => unknown;

/** The builtins that the opa-wasm package brings. */
export const PACKAGE_BUILTINS: readonly string[] = [
  'sprintf',
  'json.is_valid',
  'regex.split',
  'yaml.is_valid',
  'yaml.marshal',
  'yaml.unmarshal',
];

const MAX_NESTED_TOKENS = 4;
const CONSTRAINTS = { cert: 'string', secret: 'string', alg: 'string', iss: 'string', aud: 'string', time: 'number' };
const INVALID = [false, {}, {}];

/** The builtins that Custos supplies. `clock` gives the request's time in milliseconds. */
export function createBuiltins(clock: () => number): Record<string, Builtin> {
  const nowNs = (): number => Math.round(clock() * 1000) * 1000;
  const builtins: Record<string, Builtin> = {
    'time.now_ns': nowNs,
    'io.jwt.decode': decode,
    'io.jwt.decode_verify': (token: string, given: Record<string, unknown>) => decodeVerify(token, given, nowNs()),
    'io.jwt.encode_sign': (header: object, payload: object, key: JsonWebKey) =>
      encodeSign(canonicalize(header) as string, canonicalize(payload) as string, key),
    'io.jwt.encode_sign_raw': (header: string, payload: string, key: string) =>
      encodeSign(header, payload, parseObject(key)),
  };
  for (const alg of ALGORITHMS) {
    builtins[`io.jwt.verify_${alg.toLowerCase()}`] = (token: string, key: string) =>
      alg.startsWith('HS') ? verifyWithSecret(alg, parseJws(token), key) : verifyWithKeys(alg, parseJws(token), key);
  }
  return Object.fromEntries(Object.entries(builtins).map(([name, builtin]) => [name, undefinedOnError(builtin)]));
}

/** In Rego, a builtin that fails makes its expression undefined. */
function undefinedOnError(builtin: Builtin): Builtin {
  return (...args) => {
    try {
      return builtin(...args);
    } catch {
      return undefined;
    }
  };
}

/** The token inside a token whose `cty` is `JWT`. */
function nestedToken({ header, payload }: Jws): string | undefined {
  return String(header.cty).toUpperCase() === 'JWT' ? payload.toString().replace(/^"|"$/g, '') : undefined;
}

function decode(token: string, depth = 0): unknown {
  const jws = parseJws(token);
  if ('enc' in jws.header || depth > MAX_NESTED_TOKENS) return undefined;
  const nested = nestedToken(jws);
  return nested === undefined
    ? [jws.header, parseObject(jws.payload), jws.signature.toString('hex')]
    : decode(nested, depth + 1);
}

function verifyWithSecret(alg: string, jws: Jws, secret: string): boolean {
  return verifyJws(alg, jws, createSecretKey(Buffer.from(secret)));
}

/** A key with the token's `kid` decides alone; failing one, any key for that algorithm may. */
function verifyWithKeys(alg: string, jws: Jws, text: string): boolean {
  const keys = publicKeys(text);
  const named = keys.filter(({ kid }) => kid !== undefined && kid === jws.header.kid);
  const candidates =
    named.length > 0 ? named : keys.filter((key) => key.alg === undefined || key.alg === jws.header.alg);
  return candidates.some(({ key }) => verifyJws(alg, jws, key));
}

function decodeVerify(token: string, given: Record<string, unknown>, nowNs: number, depth = 0): unknown {
  const wellTyped = Object.entries(given).every(
    ([name, value]) => typeof value === CONSTRAINTS[name as keyof typeof CONSTRAINTS],
  );
  if (!wellTyped || 'cert' in given === 'secret' in given || depth > MAX_NESTED_TOKENS) return undefined;
  const jws = parseJws(token);
  const { alg, crit = [] } = jws.header as { alg?: string; crit?: string[] };
  const understood = crit.every((name) => ['alg', 'kid', 'typ', 'cty', 'crit'].includes(name));
  if (alg === undefined || !understood || (given.alg !== undefined && given.alg !== alg)) return INVALID;
  const { cert, secret } = given as { cert?: string; secret?: string };
  if (secret !== undefined && !alg.startsWith('HS')) return undefined;
  if (!(cert === undefined ? verifyWithSecret(alg, jws, secret as string) : verifyWithKeys(alg, jws, cert)))
    return INVALID;
  const nested = nestedToken(jws);
  if (nested !== undefined) return decodeVerify(nested, given, nowNs, depth + 1);

  const claims = parseObject(jws.payload);
  const { exp = Number.POSITIVE_INFINITY, nbf = Number.NEGATIVE_INFINITY } = claims;
  if (typeof exp !== 'number' || typeof nbf !== 'number') return undefined;
  const seconds = ((given.time as number | undefined) ?? nowNs) / 1e9;
  const fromIssuer = given.iss === undefined || claims.iss === given.iss;
  const forAudience =
    claims.aud === undefined ? given.aud === undefined : [claims.aud].flat().some((aud) => aud === given.aud);
  return fromIssuer && forAudience && seconds < exp && seconds >= nbf ? [true, jws.header, claims] : INVALID;
}

function encodeSign(header: string, payload: string, key: JsonWebKey): string {
  const signed = [header, payload].map((part) => Buffer.from(part).toString('base64url')).join('.');
  return `${signed}.${signJws(String(parseObject(header).alg), Buffer.from(signed), privateKey(key)).toString('base64url')}`;
}
