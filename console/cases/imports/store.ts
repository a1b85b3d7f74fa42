import { mkdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { writeDurably } from '../../../core/durable.js';
import { CustosError } from '../../../core/errors.js';
import { sha256 } from '../../../core/ids.js';
import { clip, decodeText, readUserFile } from '../../../core/text.js';
import type { Stamp } from '../../../recorder/encode.js';
import type { Import, ImportedField, ImportFormat, Mapping } from '../../../recorder/entries/importer.js';
import type { Fact } from '../records.js';
import { eventsOf, type OutsideEvent } from './events.js';
import { completeMapping } from './mapping.js';

export const MAX_IMPORT_BYTES = 64 * 1024 * 1024;

const LINKING: readonly ImportedField[] = [
  'principal',
  'actor',
  'session',
  'token',
  'device',
  'trace',
  'address',
  'workload',
];

export interface ImportRequest {
  readonly dataDir: string;
  readonly file: string;
  /** By default it is told from the content. */
  readonly format?: ImportFormat | undefined;
  readonly mapping?: Mapping | undefined;
  readonly name?: string | undefined;
  /** Appends the entry to a signed log. Until that is done, the stored file counts for nothing. */
  record(entry: Import): Promise<Stamp>;
  progress?(events: number): void;
}

export interface Imported {
  readonly record: Import & Stamp;
  /** The fields that any event had, and those that the given mapping names and none had. */
  readonly found: readonly ImportedField[];
  readonly absent: readonly ImportedField[];
}

export function importPath(dataDir: string, hash: string): string {
  return join(dataDir, 'imports', hash);
}

/** What stands for the writer in the ids of a file's events. */
export function importLog(hash: string): string {
  return `import.${hash.slice(0, 16)}`;
}

function formatOf(text: string): ImportFormat {
  // JSON under a stray first line is still JSON, so that the error is about that line.
  if (!/^\s*(.*\n)?\s*(\{\s*["}]|\[\s*[{\]])/.test(text.slice(0, 1024))) return 'csv';
  return /"class_uid"\s*:/.test(text.slice(0, 65_536)) ? 'ocsf' : 'jsonl';
}

/** Stores an outside log unchanged under its hash, and records it. A file with any bad row is refused whole. */
export async function importFile(request: ImportRequest): Promise<Imported> {
  const { dataDir, file } = request;
  const bytes = readUserFile(file, 'the log to import', MAX_IMPORT_BYTES);
  const text = decodeText(bytes, file);
  const format = request.format ?? formatOf(text);
  const mapping = completeMapping(format, request.mapping);
  const refuse = (problem: string): Error => new CustosError('FILE_UNREADABLE', `${file}: ${problem}`);
  if (!mapping.fields.time) throw refuse('the mapping names no time. Add "time" under "fields".');

  const seen = new Set<ImportedField>();
  let [events, first, last] = [0, '', ''];
  for await (const { time } of text.trim() ? eventsOf(text, file, { format, mapping }, seen) : []) {
    if (events++ === 0 || time < first) first = time;
    if (time > last) last = time;
    request.progress?.(events);
  }
  if (events === 0) throw refuse('it holds no events. Check the export.');
  if (!LINKING.some((field) => seen.has(field)))
    throw refuse(
      `no event has any of ${LINKING.join(', ')}, so no timeline could find one. Name their fields in a --mapping file.`,
    );

  const hash = sha256(bytes);
  mkdirSync(join(dataDir, 'imports'), { recursive: true, mode: 0o750 });
  await writeDurably(importPath(dataDir, hash), bytes, 0o440);
  const own = clip(basename(file), 255);
  const name = clip(request.name || own, 64);
  const entry: Import = {
    type: 'import',
    sha256: hash,
    size: bytes.length,
    file: own,
    name,
    format,
    mapping,
    events,
    first,
    last,
  };
  const named = Object.entries(request.mapping?.fields ?? {}).flatMap(([field, columns]) =>
    columns ? [field as ImportedField] : [],
  );
  return {
    record: { ...entry, ...(await request.record(entry)) },
    found: [...seen],
    absent: named.filter((field) => !seen.has(field)),
  };
}

/** The events of a recorded import, if the stored file is still the one that was recorded. */
export async function* readStored(dataDir: string, entry: Import & Stamp): AsyncGenerator<Fact & OutsideEvent> {
  const path = importPath(dataDir, entry.sha256);
  const bytes = readUserFile(path, 'the imported log', MAX_IMPORT_BYTES);
  if (sha256(bytes) !== entry.sha256)
    throw new CustosError(
      'FILE_UNREADABLE',
      `${path}: this is not the file that ${entry.id} recorded. Import the original again.`,
    );
  const log = importLog(entry.sha256);
  for await (const event of eventsOf(decodeText(bytes, path), path, entry))
    yield {
      ...event,
      id: `${log}-${event.seq}`,
      type: 'imported',
      name: entry.name,
      import: entry.id,
      received: entry.time,
    };
}
