import { printable } from '../core/words.js';
import { rounded } from '../planning/rounding.js';
import { columns } from './output.js';

/** Rows in columns as wide as their widest cell. */
export function table(rows: readonly (readonly string[])[]): string {
  const widths = (rows[0] ?? []).map((_, index) => Math.max(...rows.map((row) => printable(row[index] ?? '').length)));
  return rows.map((row) => columns(widths, row)).join('\n');
}

export function figure(value: number, digits = 5): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: Math.max(digits, value.toFixed(0).length) });
}

export function percent(share: number): string {
  return `${figure(rounded(share * 100))}%`;
}

/** Parts with a blank line between, and then the notes. */
export function paragraphs(parts: readonly (string | undefined)[], notes: readonly string[]): string {
  return [...parts, notes.map((note) => `Note: ${printable(note)}`).join('\n')].filter(Boolean).join('\n\n');
}
