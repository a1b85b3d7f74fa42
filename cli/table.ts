import { printable } from '../core/words.js';
import { columns } from './output.js';

/** One long cell, which a stranger may have written, must not push every row off the screen. */
const MAX_PADDING = 44;

export type Cells = readonly (string | undefined)[];

export function widthsOf(rows: readonly Cells[]): number[] {
  const widths: number[] = [];
  for (const row of rows)
    for (const [at, cell] of row.entries())
      widths[at] = Math.max(widths[at] ?? 0, Math.min(MAX_PADDING, printable(cell ?? '-').length));
  return widths;
}

/** Rows in columns as wide as their cells. */
export function table(rows: readonly Cells[], indent = ''): string {
  const widths = widthsOf(rows);
  return rows.map((row) => indent + columns(widths, row)).join('\n');
}
