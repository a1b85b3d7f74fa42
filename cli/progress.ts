import { printable } from '../core/words.js';

/** Work that ends sooner shows nothing. */
const QUIET_MS = 400;
const REDRAW_MS = 100;
const BAR_WIDTH = 24;

interface Terminal {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

/** One line on a terminal that is drawn over and over. Anywhere else it is silent. */
export class Progress {
  readonly #terminal: Terminal;
  readonly #now: () => number;
  #due: number;
  #drawn = false;

  constructor(terminal: Terminal = process.stderr, now: () => number = Date.now) {
    this.#terminal = terminal;
    this.#now = now;
    this.#due = now() + QUIET_MS;
  }

  /** `total` is asked only when the line is drawn, and gives 0 if it is not known. */
  show(what: string, done: number, total: () => number = () => 0): void {
    if (!this.#terminal.isTTY || this.#now() < this.#due) return;
    this.#due = this.#now() + REDRAW_MS;
    const all = total();
    const share = Math.min(1, done / all);
    const bar = all > 0 ? ` [${'#'.repeat(share * BAR_WIDTH).padEnd(BAR_WIDTH)}] ${Math.floor(share * 100)}%` : '';
    const line = `${printable(what)}: ${done.toLocaleString('en-US')}${bar}`;
    this.#terminal.write(`\r${line.slice(0, (this.#terminal.columns || 80) - 1)}\x1b[K`);
    this.#drawn = true;
  }

  /** Call it before printing anything else. */
  clear(): void {
    if (this.#drawn) this.#terminal.write('\r\x1b[K');
    this.#drawn = false;
  }
}
