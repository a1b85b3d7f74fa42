import type { IssuerConfig } from '../config/identity.js';

export const MAX_NAME_LENGTH = 1024;
export const MAX_ROLES = 1000;
export const MAX_ACTORS = 8;

/** Where an identity that has no issuer's settings keeps these. */
export const DEFAULT_CLAIMS: IssuerConfig['claims'] = {
  roles: 'roles',
  session: 'sid',
  device: 'device_id',
  risk: 'risk',
};

export type Claims = Readonly<Record<string, unknown>>;

export interface Principal {
  readonly iss: string;
  readonly sub: string;
}

export interface Subject extends Principal {
  readonly roles: readonly string[];
  readonly claims: Claims;
}

/** Who a request is from, as far as a signature or a certificate proves it. */
export interface Identity {
  readonly principal: Subject;
  /** The RFC 8693 `act` chain: who acts for the principal, the current actor first. */
  readonly actors: readonly Principal[];
  readonly session?: string | undefined;
  readonly device?: string | undefined;
  readonly risk?: number | undefined;
}

/** A claim that cannot be used. Its message names the claim and never quotes it. */
export class ClaimError extends Error {}

/** A risk from outside, brought into 0 to 100. Rounding is upward, so that no threshold is missed. */
export function toRisk(value: unknown): number | undefined {
  const risk = typeof value === 'string' && /^\s*\d+(\.\d+)?\s*$/.test(value) ? Number(value) : value;
  return typeof risk === 'number' && !Number.isNaN(risk) ? Math.min(100, Math.max(0, Math.ceil(risk))) : undefined;
}

/** A claim by its name, which may be a URL, or else by a path such as `realm_access.roles`. */
function claimAt(claims: Claims, name: string): unknown {
  const own = (from: unknown, key: string): unknown =>
    typeof from === 'object' && from !== null && Object.hasOwn(from, key) ? (from as Claims)[key] : undefined;
  return own(claims, name) ?? name.split('.').reduce(own, claims) ?? undefined;
}

/** Names are refused, never shortened: two principals must not become one in the log. */
function toName(value: unknown, claim: string): string {
  const name = Number.isSafeInteger(value) ? String(value) : value;
  if (
    typeof name === 'string' &&
    name !== '' &&
    name.length <= MAX_NAME_LENGTH &&
    name.isWellFormed() &&
    !/\p{Cc}/u.test(name)
  )
    return name;
  throw new ClaimError(`the "${claim}" claim is not a name of 1 to ${MAX_NAME_LENGTH} printable characters`);
}

/** Reads verified claims. */
export function toIdentity(iss: string, claims: Claims, names: IssuerConfig['claims']): Identity {
  const optional = (claim: string): string | undefined => {
    const value = claimAt(claims, claim);
    return value === undefined || value === '' ? undefined : toName(value, claim);
  };
  return {
    principal: { iss, sub: toName(claims.sub, 'sub'), roles: rolesIn(claims, names.roles), claims },
    actors: actorsIn(claims, iss),
    session: optional(names.session),
    device: optional(names.device),
    risk: toRisk(claimAt(claims, names.risk)),
  };
}

/** Only a scope is split at spaces. Elsewhere "Not An Admin" must not grant "Admin". */
function rolesIn(claims: Claims, claim: string): string[] {
  const value = claimAt(claims, claim) ?? [];
  const roles = typeof value === 'string' && /^(scope|scp)$/.test(claim) ? value.split(' ') : [value].flat();
  if (roles.length > MAX_ROLES) throw new ClaimError(`the "${claim}" claim has more than ${MAX_ROLES} roles`);
  return [...new Set(roles.filter((role) => role !== '').map((role) => toName(role, claim)))];
}

function actorsIn(claims: Claims, issuer: string): Principal[] {
  const actors: Principal[] = [];
  for (let act = claims.act as Claims | null | undefined; act !== undefined && act !== null; act = act.act as Claims) {
    if (actors.length === MAX_ACTORS) throw new ClaimError(`the "act" claim is nested more than ${MAX_ACTORS} deep`);
    actors.push({ iss: toName(act.iss ?? issuer, 'act.iss'), sub: toName(act.sub ?? act.client_id, 'act.sub') });
  }
  if (Buffer.byteLength(JSON.stringify(actors)) > MAX_ACTORS * MAX_NAME_LENGTH)
    throw new ClaimError('the "act" claim is too long');
  return actors;
}
