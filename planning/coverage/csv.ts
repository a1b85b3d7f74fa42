import { pipeline } from 'node:stream/promises';
import { CsvError, parse } from 'csv-parse';
import { counted } from '../../core/words.js';
import { dialect, filled, type Layout, plainName } from './csv-layout.js';
import type { Row } from './mapping.js';
import { MAX_ROW_LENGTH, unreadable } from './text-stream.js';

/** Gives each row to `take`, and then what the user should know of the file. */
export async function readCsv(
  file: string,
  text: AsyncIterable<string>,
  { delimiter, line, names, indexes }: Layout,
  take: (row: Row) => void,
): Promise<string[]> {
  const odd = { short: { count: 0, line: 0 }, lone: { count: 0, line: 0 } };
  let lastLine = line - 1;
  const takeCells = (cells: string[]): void => {
    // A header comes again where files were joined.
    const isHeader = names.every((name, index) => plainName(cells[index] ?? '') === name);
    if (isHeader || cells.every((cell) => cell.trim() === '')) return;
    if (filled(cells.slice(names.length)) > 0) {
      const problem = `this row has ${cells.length} cells, and there are ${names.length} columns.`;
      throw unreadable(file, lastLine, `${problem} Quote a value that holds ${JSON.stringify(delimiter)}.`);
    }
    const oddity = cells.length >= names.length ? undefined : cells.length === 1 ? odd.lone : odd.short;
    if (oddity && oddity.count++ === 0) oddity.line = lastLine;
    if (oddity !== odd.lone) take((field) => cells[indexes.get(field) as number]);
  };
  const parser = parse({
    ...dialect(delimiter),
    max_record_size: MAX_ROW_LENGTH,
    on_record(cells, { lines }) {
      lastLine = line - 1 + lines;
      takeCells(cells);
      return null;
    },
  });
  try {
    await pipeline(fromLine(file, text, line), parser.resume());
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const problem = `the row that begins here has a stray or unclosed quote, or is over ${MAX_ROW_LENGTH} bytes.`;
    throw unreadable(file, lastLine + 1, `${problem} Check its quotes.`);
  }
  const { short, lone } = odd;
  return [
    short.count > 0 &&
      `${counted(short.count, 'row')} had too few cells, first on line ${short.line}. Absent cells count as empty.`,
    lone.count > 0 && `Passed over ${counted(lone.count, 'line')} without a delimiter, first line ${lone.line}.`,
  ].filter((note) => typeof note === 'string');
}

/** Leaves out the lines above the header, which need not be CSV. It also bounds a line of empty cells, which the parser does not. */
async function* fromLine(file: string, text: AsyncIterable<string>, first: number): AsyncGenerator<string> {
  let [line, length] = [1, 0];
  for await (const chunk of text) {
    let [from, start] = [line >= first ? 0 : chunk.length, 0];
    for (let end = chunk.indexOf('\n'); end >= 0; end = chunk.indexOf('\n', start)) {
      [length, start] = [0, end + 1];
      if (++line === first) from = start;
    }
    length += chunk.length - start;
    if (length > MAX_ROW_LENGTH)
      throw unreadable(file, line, `this line is over ${MAX_ROW_LENGTH} characters. Write one event a line.`);
    yield chunk.slice(from);
  }
}
