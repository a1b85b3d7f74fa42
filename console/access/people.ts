import { now, parseTime } from '../../core/clock.js';
import { sha256 } from '../../core/ids.js';
import type { Principal } from '../../core/tokens/identity.js';
import type { TokenVerifier } from '../../core/tokens/tokens.js';
import type { Custody } from '../custody.js';
import { LOCAL_TOKENS_OFF, TOKEN_PREFIX } from './local-tokens.js';
import { Refusal } from './refusal.js';

export interface Person extends Principal {
  readonly roles: readonly string[];
}

/** A person as records name them. */
export function nameOf({ iss, sub }: Principal): Principal {
  return { iss, sub };
}

export function isExactly(a: Principal, b: Principal): boolean {
  return a.iss === b.iss && a.sub === b.sub;
}

/** For the two-person rule, doubt counts against: the same name under another issuer or in other letters may be the same person. */
export function mayBeSame(a: Principal, b: Principal): boolean {
  const plain = ({ sub }: Principal): string => sub.normalize('NFKC').toLowerCase().trim();
  return plain(a) === plain(b);
}

/** Who a token is from: one of the issuers' or, only where there are none, one whose minting is on record. */
export async function identify(
  { section, state }: Custody,
  issuers: TokenVerifier,
  token: string | undefined,
): Promise<Person> {
  const bad = (problem: string): Refusal => new Refusal(401, 'bad-credentials', `The token is refused: ${problem}.`);
  if (token === undefined) throw new Refusal(401, 'no-credentials', 'Send a token, as "Authorization: Bearer …".');
  if (section.issuers.length === 0) {
    const minted = state.tables.tokens.get(sha256(token));
    if (!minted) throw bad('this console did not make it. Get one with "custos token"');
    if (now() >= parseTime(minted.expires)) throw bad('it has expired');
    return { ...minted.for, roles: minted.roles };
  }
  if (token.startsWith(TOKEN_PREFIX)) throw bad(LOCAL_TOKENS_OFF);
  const checked = await issuers.check(token, sha256(token), now());
  if ('problem' in checked)
    throw checked.unavailable
      ? new Refusal(503, 'issuer-unavailable', `Try again: ${checked.problem}.`)
      : bad(checked.problem);
  // Whoever can act for others could be both parties.
  if (checked.identity.actors.length > 0) throw bad('it is delegated, and people must act for themselves');
  const { principal } = checked.identity;
  return { ...nameOf(principal), roles: principal.roles };
}
