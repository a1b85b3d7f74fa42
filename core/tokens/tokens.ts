import { decodeJwt, decodeProtectedHeader, errors, type JWTPayload, type JWTVerifyOptions, jwtVerify } from 'jose';
import { LRUCache } from 'lru-cache';
import type { IssuerConfig } from '../config/identity.js';
import type { Logger } from '../logger.js';
import { ClaimError, type Identity, toIdentity } from './identity.js';
import { IssuerKeys, type KeySet } from './issuer-keys.js';

export const MAX_CACHED_TOKENS = 50_000;
export const MAX_CACHED_TOKEN_BYTES = 32 * 1024 * 1024;
/** An issuer whose clock is ahead makes tokens that are not valid yet. Expiry has no such leeway. */
export const NOT_BEFORE_LEEWAY_S = 30;

const ALGORITHMS = [
  ...['RS', 'PS', 'ES'].flatMap((family) => [256, 384, 512].map((bits) => family + bits)),
  'EdDSA',
  'Ed25519',
];

/** `unavailable` marks a token that may be good, but whose issuer's keys have never been reached. */
export type TokenCheck = { readonly identity: Identity } | { readonly problem: string; readonly unavailable?: boolean };

interface Issuer {
  readonly config: IssuerConfig;
  readonly keys: IssuerKeys;
}

interface Verified {
  readonly identity: Identity;
  readonly expires: number;
  readonly issuer: Issuer;
  readonly by: KeySet;
}

/** Verifies JWTs, and remembers a good one until it expires or its issuer's keys change. */
export class TokenVerifier {
  readonly #issuers = new Map<string, Issuer>();
  readonly #verified = new LRUCache<string, Verified>({ max: MAX_CACHED_TOKENS, maxSize: MAX_CACHED_TOKEN_BYTES });

  constructor(issuers: readonly IssuerConfig[], logger: Logger, previous?: TokenVerifier) {
    const before = previous ? previous.#issuers : undefined;
    try {
      for (const config of issuers) {
        const old = before?.get(config.issuer);
        const known = String(old?.config.jwks) === String(config.jwks) ? old?.keys.current : undefined;
        this.#issuers.set(config.issuer, { config, keys: new IssuerKeys(config, logger, known) });
      }
    } catch (error) {
      void this.close();
      throw error;
    }
  }

  /** Fetches keys ahead of the first token. */
  warmUp(): void {
    for (const { config, keys } of this.#issuers.values()) if (typeof config.jwks !== 'string') void keys.refresh();
  }

  check(token: string, hash: string, time: number): TokenCheck | Promise<TokenCheck> {
    const known = this.#verified.get(hash);
    return known && time < known.expires && known.by === known.issuer.keys.current
      ? known
      : this.#verify(token, hash, time);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#issuers.values()].map(({ keys }) => keys.close()));
  }

  async #verify(token: string, hash: string, time: number): Promise<TokenCheck> {
    try {
      const issuer = this.#issuers.get(decodeJwt(token).iss ?? '');
      if (!issuer) return { problem: 'its issuer is not configured' };
      const { config, keys } = issuer;
      if (!keys.current) await keys.refresh();
      let by = keys.current;
      if (!by) return { problem: "its issuer's keys cannot be fetched", unavailable: true };
      const claims = await verifyWith(token, by, config).catch(async (error: unknown) => {
        if (!mayNeedNewKey(token, error)) throw error;
        await keys.refresh();
        by = keys.current as KeySet;
        return verifyWith(token, by, config);
      });
      const expires = (claims.exp as number) * 1000;
      if (time >= expires) return { problem: 'it has expired' };
      const verified = { identity: toIdentity(config.issuer, claims, config.claims), expires, issuer, by };
      this.#verified.set(hash, verified, { size: token.length });
      return verified;
    } catch (error) {
      return { problem: describe(error) };
    }
  }
}

async function verifyWith(token: string, { find }: KeySet, { issuer, audience }: IssuerConfig): Promise<JWTPayload> {
  const options: JWTVerifyOptions = {
    issuer,
    audience,
    algorithms: ALGORITHMS,
    requiredClaims: ['exp', 'sub'],
    clockTolerance: NOT_BEFORE_LEEWAY_S,
  };
  try {
    return (await jwtVerify(token, find, options)).payload;
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    for await (const key of error) {
      try {
        return (await jwtVerify(token, key, options)).payload;
      } catch (failure) {
        if (!(failure instanceof errors.JWSSignatureVerificationFailed)) throw failure;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}

function mayNeedNewKey(token: string, error: unknown): boolean {
  if (error instanceof errors.JWKSNoMatchingKey) return true;
  return error instanceof errors.JWSSignatureVerificationFailed && decodeProtectedHeader(token).kid === undefined;
}

/** In our own words, so that nothing of the token reaches a log. */
function describe(error: unknown): string {
  if (error instanceof ClaimError) return error.message;
  if (error instanceof errors.JWTExpired) return 'it has expired';
  if (error instanceof errors.JWTClaimValidationFailed)
    return `the "${error.claim}" claim is ${error.reason === 'missing' ? 'missing' : 'not accepted'}`;
  if (error instanceof errors.JWSSignatureVerificationFailed) return 'its signature is wrong';
  if (error instanceof errors.JWKSNoMatchingKey) return 'its issuer has no such key';
  if (error instanceof errors.JOSEAlgNotAllowed) return 'its algorithm is not allowed';
  return 'it is not a signed JWT';
}
