import { once } from 'node:events';
import { printable } from '../core/words.js';

/** The options that every command has. */
export interface Common {
  readonly config: string;
  readonly json?: boolean;
}

/** Text for a terminal. Much of it comes from strangers, so control characters are shown, not obeyed. */
export function safeLines(text: string): string {
  return `${text
    .split('\n')
    .map((line) => printable(line.replaceAll('\t', '    ')))
    .join('\n')}\n`;
}

export function say(text: string): void {
  process.stdout.write(safeLines(text));
}

/** Prints one JSON object, or the words for it, and waits for a slow reader. */
export async function report({ json }: Pick<Common, 'json'>, object: object, words: () => string): Promise<void> {
  if (!process.stdout.write(json ? `${printable(JSON.stringify(object))}\n` : safeLines(words())))
    await once(process.stdout, 'drain');
}

/** One line of cells, each padded to its width. A cell cannot break the line. */
export function columns(widths: readonly number[], cells: readonly (string | undefined)[]): string {
  return cells
    .map((cell, index) => printable(cell ?? '-').padEnd(widths[index] ?? 0))
    .join('  ')
    .trimEnd();
}

/** Tells of a problem that need not stop the command, which then exits 1. */
export function complain(error: Error): void {
  process.stderr.write(safeLines(error.message));
  process.exitCode = 1;
}
