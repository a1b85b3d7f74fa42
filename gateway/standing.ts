import { type Notices, noticeKey } from '../queue/notices.js';
import type { Authentication } from './identity/authenticate.js';

export interface Verdict {
  readonly revoked: boolean;
  readonly risk: number | undefined;
}

const CLEAR: Verdict = { revoked: false, risk: undefined };

/** What the worker has said about identities: whom it revoked, and whose risk a signal raised. */
export class Standing {
  readonly #revoked: ReadonlyMap<string, number>;
  readonly #risks: ReadonlyMap<string, readonly [risk: number, expires: number]>;

  constructor({ revoked, risks }: Notices) {
    this.#revoked = new Map(Object.entries(revoked));
    this.#risks = new Map(Object.entries(risks));
  }

  of(authentication: Authentication, time: number): Verdict {
    if (this.#revoked.size + this.#risks.size === 0) return CLEAR;
    const keys = keysOf(authentication);
    const risks = keys.flatMap((key) => {
      const [risk = 0, expires = 0] = this.#risks.get(key) ?? [];
      return expires > time ? risk : [];
    });
    return {
      revoked: keys.some((key) => (this.#revoked.get(key) ?? 0) > time),
      risk: risks.length > 0 ? Math.max(...risks) : undefined,
    };
  }

  /** How many revocations this has that an earlier one had not. */
  revokedSince(earlier: Standing): number {
    return [...this.#revoked].filter(([key, expires]) => earlier.#revoked.get(key) !== expires).length;
  }
}

/** A principal is also met as one who acts for another, or exchanging a token would shed its revocation. */
function keysOf({ identity, token, spellings }: Authentication): string[] {
  if (!identity) return [];
  const { principal, actors, session } = identity;
  const ofAnyIssuer = (kind: 'principal' | 'session', value: string, iss: string): string[] => [
    noticeKey(kind, value, iss),
    noticeKey(kind, value),
  ];
  return [
    ...[principal, ...actors].flatMap(({ iss, sub }) => ofAnyIssuer('principal', sub, iss)),
    ...(session === undefined ? [] : ofAnyIssuer('session', session, principal.iss)),
    ...[...new Set([token, ...(spellings?.() ?? [])])].flatMap((hash) => (hash ? noticeKey('token', hash) : [])),
  ];
}
