/** Why a log does not verify. */
export interface Fault {
  readonly kind: 'checkpoint' | 'unreadable' | 'malformed' | 'sequence' | 'changed' | 'rewritten' | 'cut' | 'rollback';
  readonly message: string;
  /** The first bad record or, with `lastSeq`, the start of the range that holds it. */
  readonly seq?: number;
  readonly lastSeq?: number;
  readonly file?: string;
  readonly line?: number;
}
