import { printable } from '../../../core/words.js';
import { type Fact, principalOf } from '../records.js';

const COLUMNS = [
  'time',
  'id',
  'type',
  'verdict',
  'action',
  'resource',
  'host',
  'issuer',
  'principal',
  'session',
  'token',
  'device',
  'source',
  'trace',
  'workload',
  'incident',
  'tier',
  'policy',
  'reason',
];
const LEFT_OUT = new Set([...COLUMNS, 'v', 'seq', 'prev']);

/** `more` has the record's other fields, as JSON. */
export const CSV_HEADER: string = [...COLUMNS, 'more'].join();

/** What a spreadsheet would run as a formula, or turn into a number or a date and so lose digits of. */
const NOT_TEXT = /^\s*[=+\-@＝＋－＠']|^\s*(?:\d*\.?\d+\.?(?:e[+-]?\d+)?|\d+(?:[-/:]\d+){1,2})\s*$/i;

function cell(value: unknown): string {
  if (value === undefined) return '';
  const text = printable(typeof value === 'string' ? value : JSON.stringify(value));
  // Where lists are split at semicolons, a spreadsheet would begin a new cell inside these quotes.
  const whole = text.replace(/;(?=[\s"]*[=+\-@＝＋－＠])/g, '\\u003b');
  return `"${NOT_TEXT.test(text) ? "'" : ''}${whole.replaceAll('"', '""')}"`;
}

/** One line, without its ending. */
export function toCsv(record: Fact): string {
  const principal = principalOf(record);
  const values: Fact = { ...record, issuer: principal?.iss, principal: principal?.value };
  const more = Object.entries(record).filter(([field]) => !LEFT_OUT.has(field));
  return [...COLUMNS.map((column) => values[column]), more.length > 0 ? Object.fromEntries(more) : undefined]
    .map(cell)
    .join();
}
