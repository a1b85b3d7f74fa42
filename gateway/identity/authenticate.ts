import type { IdentityConfig } from '../../core/config/identity.js';
import { messageOf } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import { DEFAULT_CLAIMS, type Identity, toIdentity } from '../../core/tokens/identity.js';
import type { TokenCheck, TokenVerifier } from '../../core/tokens/tokens.js';
import type { Claims } from '../../engines/engine.js';
import type { Headers } from '../request/headers.js';
import type { Incoming } from '../request/incoming.js';
import { spellingsOf } from './spellings.js';

/** Neither `identity` nor `problem` means that no credentials were shown. */
export interface Authentication {
  readonly identity?: Identity;
  readonly problem?: string;
  readonly unavailable?: boolean;
  /** The token's hash, whether it was good or not. */
  readonly token?: string;
  /** For a good token: the hashes under which it may have been revoked. */
  readonly spellings?: () => string[];
}

/** A token names the principal where there is one; a client certificate does where there is none. */
export function authenticate(
  incoming: Incoming,
  config: IdentityConfig,
  tokens: TokenVerifier,
  time: number,
): Authentication | Promise<Authentication> {
  const { certificate, evaluation } = incoming;
  if (evaluation)
    return fromClaims(`authzen:${evaluation.caller}`, { ...evaluation.subject.properties, sub: evaluation.subject.id });
  if (certificate && 'problem' in certificate) return { problem: certificate.problem };
  if (certificate && time > certificate.expires) return { problem: 'the client certificate has expired' };

  // With no issuer, a bearer token is the application's own business.
  const [given, second] = config.issuers.length > 0 ? tokensIn(incoming.headers, config) : [];
  if (given === undefined) return certificate ? fromClaims(certificate.iss, certificate.claims) : {};
  const token = sha256(given);
  if (second !== undefined) return { token, problem: 'the request carries two different tokens' };
  const checked = tokens.check(given, token, time);
  return checked instanceof Promise
    ? checked.then((late) => fromToken(given, token, late, incoming))
    : fromToken(given, token, checked, incoming);
}

function fromToken(given: string, token: string, checked: TokenCheck, { certificate }: Incoming): Authentication {
  if ('problem' in checked) return { ...checked, token, problem: `the token is refused: ${checked.problem}` };

  const bound = (checked.identity.principal.claims.cnf as Claims | undefined)?.['x5t#S256'];
  if (bound !== undefined && bound !== Buffer.from(certificate?.hash ?? '', 'hex').toString('base64url')) {
    return { token, problem: 'the token is refused: it is bound to another client certificate' };
  }
  return { token, identity: checked.identity, spellings: () => spellingsOf(given) };
}

function fromClaims(iss: string, claims: Claims): Authentication {
  try {
    return { identity: toIdentity(iss, claims, DEFAULT_CLAIMS) };
  } catch (error) {
    return { problem: messageOf(error) };
  }
}

/** The header's token or, failing that, each distinct value of the cookie. */
function tokensIn(headers: Headers, { header, cookie }: IdentityConfig): string[] {
  const value = headers[header] === undefined ? '' : String(headers[header]);
  const scheme = /^bearer(?: +|$)/i.exec(value)?.[0];
  if (scheme || (value && header !== 'authorization')) return [value.slice(scheme?.length ?? 0)];
  if (cookie === undefined) return [];
  const pairs = String(headers.cookie ?? '')
    .split(';')
    .map((pair) => pair.trim());
  const values = pairs
    .filter((pair) => pair.startsWith(`${cookie}=`))
    .map((pair) => pair.slice(cookie.length + 1).replace(/^"(.*)"$/, '$1'));
  return [...new Set(values.filter(Boolean))];
}
