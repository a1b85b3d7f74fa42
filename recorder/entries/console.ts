import type { Span } from '../verify/summary.js';
import type { CommonEntry, Principal } from './common.js';

/** Milliseconds by tier, and by `CLASS.tier` where a data class has its own. */
export type Retention = Readonly<Record<string, number>> & Readonly<Record<'routine' | 'targeted' | 'full', number>>;

/** What a request asks for beyond its action and incident. An approval is for exactly these. */
export type Terms = Readonly<Record<string, string | number>>;

interface Act {
  readonly by: Principal;
  readonly incident?: string | undefined;
}

/** Of an act that two people took. Its record is what uses the approval up. */
export interface Approved {
  readonly by: Principal;
  readonly approval: string;
  readonly approvedBy: Principal;
  readonly reason: string;
}

export interface Requested extends Act {
  readonly type: 'access.requested';
  readonly request: string;
  /** `evidence.read` for a grant, or else the action that needs a second person. */
  readonly action: string;
  readonly reason: string;
  readonly terms: Terms;
  /** When it lapses if nobody has approved it. */
  readonly expires: string;
}

export interface Minted {
  readonly type: 'token.minted';
  /** Its SHA-256. */
  readonly token: string;
  readonly for: Principal;
  readonly roles: readonly string[];
  readonly expires: string;
  /** As the host knows whoever held the key. It is a note, not a proof. */
  readonly operator: string;
}

export interface Destroyed {
  readonly incident: string;
  /** Each one's SHA-256, plain and stored. */
  readonly artifacts: readonly { readonly name: string; readonly sha256: string; readonly stored: string }[];
}

/** A master in the store, whose deletion or expiry is on record. */
interface Going {
  readonly incident: string;
  readonly artifact: string;
  readonly version: string;
}

export interface Witnessed {
  readonly type: 'log.witnessed';
  readonly log: string;
  readonly origin: string;
  readonly size: number;
  /** The signed note, and the key that it was checked with. */
  readonly checkpoint: string;
  readonly key: string;
}

export interface Alarm {
  readonly type: 'alarm.raised';
  readonly log: string;
  readonly kind: 'fork' | 'rollback' | 'removal' | 'key' | 'silent';
  readonly message: string;
}

/** One of the records that restate all live state, before a segment of the console's own log expires. */
export interface Restated {
  readonly type: 'custody.state';
  readonly part: number;
  readonly parts: number;
  readonly items: readonly (readonly [table: string, key: string, value: unknown])[];
}

/** A credential with which replicas of one role enrol. `key` is its public half. */
export interface CredentialIssued {
  readonly type: 'credential.issued';
  readonly credential: string;
  readonly role: 'gateway' | 'worker';
  readonly key: string;
  readonly by: Principal;
  readonly expires: string;
}

/** Without a `credential`, the key was in the console's keys folder. */
export interface Enrolled {
  readonly type: 'key.enrolled';
  readonly log: string;
  readonly key: string;
  readonly credential?: string | undefined;
}

export type ConsoleEntry =
  | CommonEntry
  | Minted
  | (Act & { readonly type: 'signed.in'; readonly roles: readonly string[] })
  | Requested
  | (Act & { readonly type: 'access.approved'; readonly request: string; readonly expires: string })
  | (Act & { readonly type: 'access.revoked'; readonly request: string })
  | (Partial<Act> & {
      readonly type: 'access.refused';
      readonly action: string;
      readonly rule: string;
      readonly reason: string;
      readonly request?: string | undefined;
      readonly source?: string | undefined;
    })
  | (Act & {
      readonly type: 'evidence.read';
      readonly artifact: string;
      readonly sha256: string;
      readonly class: string;
      readonly grant: string;
      /** Such as `copy`, `preview` or `release`. */
      readonly purpose: string;
    })
  | (Act & { readonly type: 'evidence.damaged'; readonly artifact: string; readonly reason: string })
  | (Act &
      Approved & { readonly type: 'evidence.released'; readonly recipient?: string | undefined; readonly as?: 'case' })
  | (Destroyed & Approved & { readonly type: 'evidence.deleted' })
  | (Destroyed & { readonly type: 'evidence.expired' })
  | (Going & { readonly type: 'evidence.locked'; readonly lockedUntil: string })
  | (Going & { readonly type: 'evidence.removed' })
  | (Act & { readonly type: 'legalhold.placed'; readonly incident: string; readonly reason: string })
  | (Approved & { readonly type: 'legalhold.lifted'; readonly incident: string })
  | (Partial<Approved> & { readonly type: 'retention.set'; readonly retention: Retention })
  | { readonly type: 'expiry.ordered'; readonly log: string; readonly origin: string; readonly spans: readonly Span[] }
  | CredentialIssued
  | { readonly type: 'credential.revoked'; readonly credential: string; readonly by: Principal }
  | Enrolled
  | { readonly type: 'enrolment.refused'; readonly log: string; readonly key: string; readonly reason: string }
  | Witnessed
  | Alarm
  | (Partial<Approved> & { readonly type: 'alarm.cleared'; readonly log: string; readonly kind: Alarm['kind'] })
  | Restated;
