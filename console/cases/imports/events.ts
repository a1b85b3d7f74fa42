import { isIP } from 'node:net';
import { clip } from '../../../core/text.js';
import type { ImportedField, ImportFormat, Mapping } from '../../../recorder/entries/importer.js';
import { toKey } from '../records.js';
import { badRow, type Row, rowsOf } from './rows.js';
import { readTime } from './times.js';

export const MAX_VALUE_LENGTH = 1024;

/** What exports write for no value. Taken as a name, it would link every event that has none. */
const NOTHING = /^(|-|null|n\/a|none|unknown|undefined)$/i;

interface Name {
  readonly iss?: string | undefined;
  readonly sub: string;
}

/** An outside event, in the field names of a decision. */
export interface OutsideEvent {
  /** Its line in the file. */
  readonly seq: number;
  readonly time: string;
  /** How far `time` may be from Custos's clocks. */
  readonly skewMs: number;
  readonly action?: string | undefined;
  readonly outcome?: string | undefined;
  readonly resource?: string | undefined;
  readonly principal?: Name | undefined;
  readonly actors?: readonly Name[] | undefined;
  readonly session?: string | undefined;
  readonly token?: string | undefined;
  readonly device?: string | undefined;
  readonly trace?: string | undefined;
  readonly source?: string | undefined;
  readonly workload?: string | undefined;
}

/** Throws at the first row that cannot be used. `seen` collects the fields that had a value. */
export async function* eventsOf(
  text: string,
  file: string,
  { format, mapping }: { readonly format: ImportFormat; readonly mapping: Mapping },
  seen: Set<ImportedField> = new Set(),
): AsyncGenerator<OutsideEvent> {
  for await (const row of rowsOf(text, file, format, mapping)) yield toEvent(row, file, mapping, seen);
}

function toEvent(
  row: Row,
  file: string,
  { fields, issuer, zone, skewMs }: Mapping,
  seen: Set<ImportedField>,
): OutsideEvent {
  const refuse = (problem: string): Error => badRow(file, row.line, problem);
  const read = (field: ImportedField): string | undefined => {
    for (const column of fields[field] ?? []) {
      const value = row.get(column) ?? '';
      if (typeof value === 'object')
        throw refuse(
          `"${column}" holds a list or an object. Map "${field}" to a path inside it, such as ${column}.id.`,
        );
      if (field !== 'time' && typeof value === 'number' && !Number.isSafeInteger(value))
        throw refuse(`"${column}" is a number that cannot be read exactly. Put it in quotes.`);
      const text = String(value).trim();
      if (NOTHING.test(text)) continue;
      seen.add(field);
      return text.toWellFormed();
    }
    return undefined;
  };
  const words = (field: ImportedField): string | undefined => {
    const value = read(field);
    return value && clip(value, MAX_VALUE_LENGTH);
  };
  // Never shortened: two names must not become one.
  const name = (field: ImportedField): string | undefined => {
    const value = read(field);
    if (value && value.length > MAX_VALUE_LENGTH)
      throw refuse(`the ${field} is longer than ${MAX_VALUE_LENGTH} characters. Map another field.`);
    return value;
  };

  const given = read('time');
  if (given === undefined)
    throw refuse(
      `this event has no "${fields.time?.[0]}". Remove it, or name the time's field under "fields" in a --mapping file.`,
    );
  const when = readTime(given, zone);
  if (typeof when === 'string') throw refuse(`the time "${clip(given, 40)}" ${when}`);
  const token = read('token');
  if (token && !/^[0-9a-f]{64}$/i.test(token))
    throw refuse(
      'the token is not a SHA-256 in hex. The file is stored as it is, so replace bearer tokens with their hashes.',
    );
  const address = read('address')?.replace(/^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2');
  const [iss = issuer, sub, actor] = [name('issuer'), name('principal'), name('actor')];
  return {
    seq: row.line,
    time: when.time,
    skewMs: skewMs + when.coarseMs,
    action: words('action'),
    outcome: words('outcome'),
    resource: words('resource'),
    principal: sub === undefined ? undefined : { iss, sub },
    actors: actor === undefined || actor === sub ? undefined : [{ iss, sub: actor }],
    session: name('session'),
    token: token?.toLowerCase(),
    device: name('device'),
    trace: name('trace'),
    source: address && (isIP(address) ? toKey('address', address).value : clip(address, MAX_VALUE_LENGTH)),
    workload: name('workload'),
  };
}
