import { parse } from 'csv-parse/sync';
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
  const readings = head
    .split('\n', MAX_HEADER_LINE)
    .flatMap((text, index) =>
      DELIMITERS.map((delimiter) => ({ delimiter, line: index + 1, cells: cellsOf(text, delimiter) })),
    );
  const fields = fieldsOf(mapping ?? {});
  const wanted = new Set(fields.map(plainName));
  const fit = ({ cells }: Reading): number =>
    mapping?.columns
      ? Number(cells.length === mapping.columns.length)
      : new Set(cells.map(plainName).filter((name) => wanted.has(name))).size;
  // Without a header, the first line that has cells at all is a row, and may not be passed over.
  const firstRow = readings.find(({ cells }) => cells.filter(Boolean).length > 2)?.line ?? MAX_HEADER_LINE;
  const [best] = readings
    .filter(({ line }) => !mapping?.columns || line <= firstRow)
    .sort((a, b) => fit(b) - fit(a) || b.cells.length - a.cells.length);
  const { delimiter, line, cells } = best as Reading;
  const header = (mapping?.columns ?? cells).map((name) => name.trim());
  const shown = header.filter(Boolean).map((name) => clip(name, 60));
  if (!mapping) {
    throw new CustosError(
      'USAGE',
      `${file}: a CSV file needs a mapping. Give --mapping, or name its columns as in --field identity=COLUMN. ${suggest('', shown)}`,
    );
  }
  if (cells.length !== header.length)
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

function cellsOf(line: string, delimiter: string): string[] {
  try {
    return parse(line, { delimiter, relax_quotes: true, ltrim: delimiter !== '\t' })[0] ?? [];
  } catch {
    return [];
  }
}
