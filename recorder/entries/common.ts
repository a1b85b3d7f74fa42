import type { Span } from '../verify/summary.js';

/** The unfinished last line of a crash, moved to `file` in the log's folder. */
export interface TornLine {
  readonly file: string;
  readonly bytes: number;
  readonly sha256: string;
}

/** Entries that every writer's log has. */
export type CommonEntry =
  | {
      readonly type: 'start';
      readonly version: string;
      /** Records that lay beyond the checkpoint while the writer was down, and that the next one adopts. */
      readonly unsigned?: number;
      readonly torn?: readonly TornLine[];
    }
  | { readonly type: 'stop' }
  | { readonly type: 'heartbeat' }
  | { readonly type: 'key.rotated'; readonly from: string; readonly to: string; readonly operator: string }
  | Expired
  | RulesEntry
  | Dropped;

/** A segment is about to be removed. */
export interface Expired extends Span {
  readonly type: 'log.expired';
  /** Of its uncompressed bytes. */
  readonly sha256: string;
  /** All that has expired so far, since the earlier records of it expire in their turn. */
  readonly gone: readonly Span[];
}

/** The signed version that a process has loaded, and whom it trusted then. */
export interface SignedRules {
  readonly version: number;
  /** The SHA-256 of the signed text. */
  readonly signed: string;
  readonly signers: readonly string[];
  readonly trusted: readonly string[];
  readonly required: number;
}

/** `rules` is the hash of the parts of the configuration that this process goes by. */
export type RulesEntry =
  | ({ readonly type: 'rules.loaded'; readonly rules: string } & Partial<SignedRules>)
  | { readonly type: 'rules.refused'; readonly rules: string; readonly reason: string };

/** A count of things that were shed or refused without a record of their own. */
export interface Dropped {
  readonly type: 'dropped';
  readonly what: string;
  readonly count: number;
  /** When the first of them was. */
  readonly since: string;
}

export type { Principal } from '../../core/tokens/identity.js';

export type Tier = 'routine' | 'targeted' | 'full';

export type Severity = 'info' | 'low' | 'medium' | 'high' | 'critical';

/** An identity, as far as a signal or a request names it. Without `iss` it is that of any issuer. */
export interface Identified {
  readonly principal?: { readonly iss?: string | undefined; readonly sub: string } | undefined;
  readonly session?: string | undefined;
  /** The token's hash. */
  readonly token?: string | undefined;
}
