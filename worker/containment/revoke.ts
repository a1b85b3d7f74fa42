import { formatTime, now } from '../../core/clock.js';
import { CustosError, messageOf } from '../../core/errors.js';
import type { Identified } from '../../recorder/entries/common.js';
import type { Context } from '../context.js';
import { MAX_NOTICES, partsOf, scopeOf } from '../incidents/restraints.js';
import type { Containment } from './action.js';

/** Records a revocation and tells the gateways. Gives when it expires. */
export async function revokeIdentity(
  { ledger, notices }: Context,
  identity: Identified,
  forMs: number,
  why: { incident: string } | { operator: string },
): Promise<string> {
  const { restraints } = ledger;
  const added = partsOf(identity).filter(([key]) => !restraints.revoked.has(key)).length;
  if (restraints.revoked.size + added > MAX_NOTICES) restraints.prune(now());
  if (restraints.revoked.size + added > MAX_NOTICES)
    throw new CustosError(
      'CONTAINMENT_FAILED',
      `${MAX_NOTICES} revocations stand already. Lift some, or shorten worker.revokeFor`,
    );
  const expires = formatTime(now() + forMs);
  await ledger.record({
    type: 'revoked',
    scope: partsOf(identity).map(([, part]) => scopeOf(part)),
    ...identity,
    ...why,
    expires,
  });
  await notices.publish().catch((error: unknown) => {
    throw new CustosError('CONTAINMENT_FAILED', `the gateways have not been told yet: ${messageOf(error)}`);
  });
  return expires;
}

function revoking(what: string, pick: (named: Identified) => Identified): Containment {
  const keysOf = (named: Identified): string[] => partsOf(pick(named)).map(([key]) => key);
  return {
    subjectOf: (cause) => keysOf(cause).join(),
    async perform({ context, incident, cause }) {
      if (keysOf(cause).length === 0) throw new Error(`its cause names no ${what}`);
      return `until ${await revokeIdentity(context, pick(cause), context.settings.revokeFor, { incident: incident.id })}`;
    },
  };
}

/** The token and the session, so that a refreshed token is no way back in. The principal only where neither is known. */
export const revoke = revoking('token, session or principal', ({ principal, session, token }) => ({
  principal,
  session,
  token,
}));
export const revokeToken = revoking('token', ({ token }) => ({ token }));
export const revokePrincipal = revoking('principal', ({ principal }) => ({ principal }));
