import { type Options, parse } from 'csv-parse/sync';
import { CustosError } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { clip } from '../../core/text.js';
import { fieldsOf, type Mapping } from './mapping.js';
import { unreadable } from './text-stream.js';

/** Titles and comments may stand above the header. */
export const MAX_HEADER_LINE = 20;
const DELIMITERS = [',', ';', '\t', '|'];

export interface Layout {
  readonly delimiter: string;
  /** Of the header or, without one, of the first row. */
  readonly line: number;
  /** As `plainName` gives them. */
  readonly names: readonly string[];
  readonly indexes: ReadonlyMap<string, number>;
}

interface Reading {
  readonly delimiter: string;
  readonly line: number;
  readonly cells: readonly string[];
}

export function plainName(name: string): string {
  return name.trim().normalize().toLowerCase();
}

/** Finds the delimiter and the header from a file's first lines: they are those under which the mapping fits best. */
export function findLayout(file: string, head: string, mapping: Mapping | undefined): Layout {
  const fields = fieldsOf(mapping ?? {});
  const readings = readingsOf(head);
  const best = mapping?.columns ? firstRow(readings, mapping.columns.length) : likeliestHeader(readings, fields);
  const { delimiter, line, cells } = best;
  const header = (mapping?.columns ?? cells).map((name) => name.trim());
  const shown = header.filter(Boolean).map((name) => clip(name, 60));
  if (!mapping) {
    throw new CustosError(
      'USAGE',
      `${file}: a CSV file needs a mapping. Give --mapping, or name its columns as in --field identity=COLUMN. ${suggest('', shown)}`,
    );
  }
  if (!hasWidth(cells, header.length))
    throw unreadable(
      file,
      line,
      `this row has ${cells.length} cells, but the mapping has ${header.length} columns. Check that the mapping is this file's.`,
    );
  const names = header.map(plainName);
  const indexOf = (field: string): number => {
    const index = names.indexOf(plainName(field));
    if (index < 0)
      throw new CustosError('USAGE', `${file}:${line}: there is no column "${field}". ${suggest(field, shown)}`);
    if (index !== names.lastIndexOf(plainName(field)))
      throw unreadable(file, line, `two columns are named "${field}". Rename one.`);
    return index;
  };
  return { delimiter, line, names, indexes: new Map(fields.map((field) => [field, indexOf(field)])) };
}

/** Each of the first lines as the start of a row, under each delimiter. */
function readingsOf(head: string): Reading[] {
  const lines = head.split('\n', 2 * MAX_HEADER_LINE);
  return lines.slice(0, MAX_HEADER_LINE).flatMap((_, index) => {
    const text = lines.slice(index).join('\n');
    return DELIMITERS.map((delimiter) => ({ delimiter, line: index + 1, cells: firstCells(text, delimiter) }));
  });
}

function firstCells(text: string, delimiter: string): string[] {
  try {
    return parse(text, { ...dialect(delimiter), to: 1 })[0] ?? [];
  } catch {
    return [];
  }
}

function likeliestHeader(readings: Reading[], fields: readonly string[]): Reading {
  const wanted = new Set(fields.map(plainName));
  const fit = ({ cells }: Reading): number => new Set(cells.map(plainName).filter((name) => wanted.has(name))).size;
  return readings.toSorted((a, b) => fit(b) - fit(a) || filled(b.cells) - filled(a.cells))[0] as Reading;
}

/** Only titles may be passed over, and a line with several values is none. */
function firstRow(readings: Reading[], width: number): Reading {
  const line = readings.find(({ cells }) => filled(cells) >= Math.min(2, width))?.line ?? 1;
  const ways = readings.filter((each) => each.line === line).sort((a, b) => b.cells.length - a.cells.length);
  return ways.find(({ cells }) => hasWidth(cells, width)) ?? (ways[0] as Reading);
}

function hasWidth(cells: readonly string[], width: number): boolean {
  return cells.length >= width && filled(cells.slice(width)) === 0;
}

export function filled(cells: readonly string[]): number {
  return cells.filter((cell) => cell.trim() !== '').length;
}

export function dialect(delimiter: string): Options {
  return { delimiter, record_delimiter: '\n', relax_column_count: true, relax_quotes: true, ltrim: delimiter !== '\t' };
}
