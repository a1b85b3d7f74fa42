import { pipeline } from 'node:stream/promises';
import { CsvError, parse } from 'csv-parse';
import { counted } from '../../core/words.js';
import { type Layout, plainName } from './csv-layout.js';
import type { Row } from './mapping.js';
import { MAX_ROW_LENGTH, unreadable } from './text-stream.js';

/** Gives each row to `take`, and then what the user should know of the file. */
export async function readCsv(
  file: string,
  text: AsyncIterable<string>,
  { delimiter, line, names, indexes }: Layout,
  take: (row: Row) => void,
): Promise<string[]> {
  let [short, firstShort, lastLine] = [0, 0, line - 1];
  const takeCells = (cells: string[], { lines }: { lines: number }): null => {
    lastLine = lines;
    // A header comes again where files were joined.
    const isHeader = names.every((name, index) => plainName(cells[index] ?? '') === name);
    if (isHeader || cells.every((cell) => cell.trim() === '')) return null;
    if (cells.slice(names.length).some((cell) => cell.trim() !== '')) {
      const problem = `this row has ${cells.length} cells, and there are ${names.length} columns. Quote a value that holds ${JSON.stringify(delimiter)}.`;
      throw unreadable(file, lines, problem);
    }
    if (cells.length < names.length && short++ === 0) firstShort = lines;
    take((field) => cells[indexes.get(field) as number]);
    return null;
  };
  const parser = parse({
    delimiter,
    record_delimiter: '\n',
    relax_column_count: true,
    relax_quotes: true,
    ltrim: delimiter !== '\t',
    on_record: (cells, { lines }) => takeCells(cells, { lines: lines + line - 1 }),
    max_record_size: MAX_ROW_LENGTH,
  });
  try {
    await pipeline(fromLine(file, text, line), parser.resume());
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const problem = `the row that begins here does not end within the file or ${MAX_ROW_LENGTH} characters. Close its quote.`;
    throw unreadable(
      file,
      lastLine + 1,
      error.code.includes('QUOTE_NOT_CLOSED') || error.code.includes('MAX_RECORD')
        ? problem
        : 'this is not CSV. Check its quotes.',
    );
  }
  if (short === 0) return [];
  return [
    `${counted(short, 'row')} had fewer cells than there are columns, first on line ${firstShort}. The absent cells count as empty.`,
  ];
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
