/** What an outside event can say, in Custos's terms. */
export const IMPORTED_FIELDS = [
  'time',
  'action',
  'outcome',
  'resource',
  'issuer',
  'principal',
  'actor',
  'session',
  'token',
  'device',
  'trace',
  'address',
  'workload',
] as const;

export type ImportedField = (typeof IMPORTED_FIELDS)[number];
export type ImportFormat = 'jsonl' | 'csv' | 'ocsf';

/** How to read an outside log. */
export interface Mapping {
  /** For each field, the columns or paths that may hold it. The first that has a value counts. */
  readonly fields: Readonly<Partial<Record<ImportedField, readonly string[]>>>;
  /** Whose principals these are, where the events do not say. */
  readonly issuer?: string | undefined;
  /** The offset of times that have none. */
  readonly zone?: string | undefined;
  /** How far its clock may be from Custos's. */
  readonly skewMs: number;
}

/** An outside log was stored as `dataDir/imports/<sha256>`. With that file, this is all that an index needs. */
export interface Import {
  readonly type: 'import';
  readonly sha256: string;
  readonly size: number;
  /** The file's name, without its folder. */
  readonly file: string;
  /** What a timeline calls its source. */
  readonly name: string;
  readonly format: ImportFormat;
  readonly mapping: Mapping;
  readonly events: number;
  /** The earliest and latest of the events' own times. */
  readonly first: string;
  readonly last: string;
}

export type ImporterEntry = Import;
