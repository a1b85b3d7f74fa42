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
  | Dropped;

/** A count of things that were shed or refused without a record of their own. */
export interface Dropped {
  readonly type: 'dropped';
  readonly what: string;
  readonly count: number;
  /** When the first of them was. */
  readonly since: string;
}

export interface Principal {
  readonly iss: string;
  readonly sub: string;
}

export type Tier = 'routine' | 'targeted' | 'full';

export type Severity = 'info' | 'low' | 'medium' | 'high' | 'critical';

/** An identity, as far as a signal or a request names it. Without `iss` it is that of any issuer. */
export interface Identified {
  readonly principal?: { readonly iss?: string | undefined; readonly sub: string } | undefined;
  readonly session?: string | undefined;
  /** The token's hash. */
  readonly token?: string | undefined;
}
