import { Readable } from 'node:stream';
import { parse } from 'csv-parse';
import { CustosError, messageOf } from '../../../core/errors.js';
import { clip, parseUserJson } from '../../../core/text.js';
import type { ImportFormat, Mapping } from '../../../recorder/entries/importer.js';

export const MAX_ROW_BYTES = 1024 * 1024;
/** Lines of titles and notes that may stand above a table's header. */
const MAX_PREAMBLE_LINES = 20;
const DELIMITERS = [',', ';', '\t', '|'];

export interface Row {
  /** Its line or, in a JSON array, its place there. Both count from 1. */
  readonly line: number;
  get(column: string): unknown;
}

export function badRow(file: string, line: number, problem: string): CustosError {
  return new CustosError('FILE_UNREADABLE', `${file}:${line}: ${problem}`);
}

export function rowsOf(
  text: string,
  file: string,
  format: ImportFormat,
  mapping: Mapping,
): Iterable<Row> | AsyncIterable<Row> {
  return format === 'csv' ? csvRows(text, file, mapping) : jsonRows(text, file);
}

/** A field by its name, which may hold dots, or else by its path. */
function valueAt(object: unknown, name: string): unknown {
  const own = (from: unknown, key: string): unknown =>
    typeof from === 'object' && from !== null && Object.hasOwn(from, key) ? Reflect.get(from, key) : undefined;
  return own(object, name) ?? name.split('.').reduce(own, object);
}

function* jsonRows(text: string, file: string): Generator<Row> {
  const toRow = (value: unknown, line: number): Row => {
    if (typeof value === 'object' && value !== null && !Array.isArray(value))
      return { line, get: (name) => valueAt(value, name) };
    throw badRow(file, line, 'this is not a JSON object. Give one event on each line, or one array of events.');
  };
  // An array, or one event spread over lines.
  if (/^\s*(\[|\{[ \t]*\n)/.test(text)) {
    for (const [index, value] of [parseUserJson(text, file)].flat().entries()) yield toRow(value, index + 1);
    return;
  }
  for (const [index, line] of text.split('\n').entries()) {
    if (line.trim() === '') continue;
    if (line.length > MAX_ROW_BYTES)
      throw badRow(file, index + 1, `this line is longer than ${MAX_ROW_BYTES} bytes. Remove it.`);
    let value: unknown;
    try {
      value = JSON.parse(line.trim());
    } catch {
      throw badRow(
        file,
        index + 1,
        'this is not valid JSON. Give one whole event on each line or, for a table, --format csv.',
      );
    }
    yield toRow(value, index + 1);
  }
}

const plain = (name: string): string => name.normalize('NFKC').trim().toLowerCase();

/** The header is the first line that names the time's column, and the delimiter is the one under which it does. */
function findHeader(text: string, file: string, { fields }: Mapping): { skipped: number; delimiter: string } {
  const wanted = (fields.time ?? []).map(plain);
  const lines = text.split('\n', MAX_PREAMBLE_LINES + 1);
  for (const [skipped, line] of lines.entries()) {
    const names = (each: string): string[] => line.split(each).map((cell) => plain(cell.replaceAll('"', '')));
    const delimiter = DELIMITERS.find(
      (each) => names(each).length > 1 && names(each).some((name) => wanted.includes(name)),
    );
    if (delimiter) return { skipped, delimiter };
  }
  const found = clip(lines.find((line) => line.trim()) ?? '', 200);
  throw badRow(
    file,
    1,
    `no header names the column "${fields.time?.[0]}". The file begins: ${found}\nName the time's column under "fields" in a --mapping file.`,
  );
}

async function* csvRows(text: string, file: string, mapping: Mapping): AsyncGenerator<Row> {
  const { skipped, delimiter } = findHeader(text, file, mapping);
  const table = Buffer.from(text.replace(new RegExp(`^(?:[^\\n]*\\n){${skipped}}`), ''));
  const chunks = Array.from({ length: Math.ceil(table.length / 65_536) }, (_, n) =>
    table.subarray(n * 65_536, (n + 1) * 65_536),
  );
  const parser = Readable.from(chunks).pipe(
    parse({
      delimiter,
      info: true,
      trim: true,
      relax_column_count: true,
      skip_empty_lines: true,
      max_record_size: MAX_ROW_BYTES,
    }),
  );
  let header: string[] | undefined;
  try {
    for await (const { record, info } of parser as AsyncIterable<{ record: string[]; info: { lines: number } }>) {
      const line = skipped + info.lines - record.join('').split('\n').length + 1;
      const names = header ?? record.map(plain);
      if (!header) checkHeader(names, mapping, file, line);
      header = names;
      if (record.every((cell) => cell === '') || record.every((cell, at) => plain(cell) === names[at])) continue;
      if (record.slice(names.length).some(Boolean))
        throw badRow(
          file,
          line,
          `this row has ${record.length} cells and the header ${names.length}. Quote a cell that holds the delimiter.`,
        );
      yield { line, get: (column) => record[names.indexOf(plain(column))] };
    }
  } catch (error) {
    if (error instanceof CustosError) throw error;
    const line = skipped + Number((error as { lines?: number }).lines ?? 1);
    throw badRow(
      file,
      line,
      `this is not valid CSV (${messageOf(error).replace(/:.*/s, '')}). Quote a cell that holds quotes, and double those.`,
    );
  }
}

function checkHeader(names: readonly string[], { fields }: Mapping, file: string, line: number): void {
  const used = Object.values(fields).flat().map(plain);
  const twice = names.find((name, at) => used.includes(name) && names.indexOf(name) !== at);
  if (twice) throw badRow(file, line, `two columns are named "${twice}". Rename one.`);
}
