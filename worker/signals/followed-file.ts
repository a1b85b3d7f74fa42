import { type FSWatcher, mkdirSync, readdirSync, readFileSync, statSync, watch } from 'node:fs';
import { dirname, join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { z } from 'zod';
import { monotonic } from '../../core/clock.js';
import { writeDurably } from '../../core/durable.js';
import { messageOf, unlessMissing } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import { parseOrNot } from '../../core/outside.js';
import type { LineSink } from './lines.js';
import { type Position, Tail } from './tail.js';

/** Catches what the watch misses. */
const POLL_MS = 250;
const SAVE_MS = 1000;
/** A writer goes on with the renamed file until it is told of the rotation. */
export const ROTATED_MS = 10_000;

const savedSchema = z.object({
  path: z.string(),
  position: z.object({ inode: z.string(), offset: z.number().int().min(0), mark: z.string() }).nullable(),
});

export interface FollowSettings {
  readonly path: string;
  /** Where the position is kept from one run to the next. */
  readonly positionFile: string;
  readonly sink: LineSink;
  readonly logger: Logger;
}

const inodeOf = (path: string): string | undefined =>
  statSync(path, { bigint: true, throwIfNoEntry: false })?.ino.toString();

/** Follows a file of lines through rotation, truncation and restarts. A line is delivered at least once. */
export class FollowedFile {
  readonly #settings: FollowSettings;
  readonly #timer = setInterval(() => void this.drain(), POLL_MS);
  #current: Tail | undefined;
  #rotated: { tail: Tail; until: number }[] = [];
  #watcher: FSWatcher | undefined;
  #reading: Promise<void> | undefined;
  /** Up to where all has been handled. Null stands for a file that has yet to appear. */
  #handled: Position | null = null;
  #handling: Promise<unknown> = Promise.resolve();
  #saved: { position: Position | null | undefined; at: number } = { position: undefined, at: -SAVE_MS };
  #problem = '';
  #closed = false;

  /** The first time, what the file holds already is history, and is passed over. */
  constructor(settings: FollowSettings) {
    this.#settings = settings;
    const saved = savedSchema.safeParse(
      parseOrNot(unlessMissing(() => readFileSync(settings.positionFile, 'utf8')) ?? ''),
    ).data;
    this.#tolerate(() => {
      if (saved?.path !== settings.path) this.#open()?.skipAll();
      else if (saved.position) this.#resume(saved.position);
    });
    this.#handled = (saved?.path === settings.path ? saved.position : this.#current?.position) ?? null;
    void this.drain();
  }

  /** Resolves once all that the file holds now has been read. */
  drain(): Promise<void> {
    this.#reading ??= this.#readAll().finally(() => {
      this.#reading = undefined;
    });
    return this.#reading;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#timer);
    await this.#reading;
    this.#watcher?.close();
    await this.#handling;
    await this.#save();
    for (const tail of [this.#current, ...this.#rotated.map((each) => each.tail)]) tail?.close();
  }

  #open(): Tail | undefined {
    this.#current = new Tail(this.#settings.path, this.#settings.sink);
    return this.#current;
  }

  /** A file that was rotated while the worker was down is looked for beside the new one. */
  #resume(position: Position): void {
    const folder = dirname(this.#settings.path);
    const path = readdirSync(folder)
      .map((name) => join(folder, name))
      .find((each) => inodeOf(each) === position.inode);
    const tail = path === undefined ? undefined : new Tail(path, this.#settings.sink);
    if (tail?.resume(position)) this.#current = tail;
    else tail?.close();
  }

  async #readAll(): Promise<void> {
    do {
      if (monotonic() - this.#saved.at >= SAVE_MS) await this.#save();
      await nextTurn();
    } while (!this.#closed && this.#tolerate(() => this.#readSome()));
  }

  /** Tells whether there may be more. */
  #readSome(): boolean {
    const { path } = this.#settings;
    this.#rotated = this.#rotated.filter(({ tail, until }) => until > monotonic() || tail.close());
    for (const { tail } of this.#rotated) if (tail.next()) return true;
    const lines = this.#current?.next();
    if (lines) {
      const position = this.#current?.position ?? null;
      this.#handling = Promise.all([this.#handling, lines]).then(() => {
        this.#handled = position;
      });
      return true;
    }
    const [inode, last] = [inodeOf(path), this.#current];
    if (last && (inode === undefined || inode === last.inode)) return this.#watch();
    this.#open();
    if (last) this.#rotated.push({ tail: last, until: monotonic() + ROTATED_MS });
    return true;
  }

  #watch(): false {
    try {
      this.#watcher ??= watch(dirname(this.#settings.path), () => this.#closed || void this.drain()).on(
        'error',
        () => {},
      );
    } catch {
      // The poll finds the lines a little later.
    }
    return false;
  }

  /** A file that is missing or unreadable is said so once, and tried again. */
  #tolerate<T>(work: () => T): T | undefined {
    try {
      const result = work();
      this.#problem = '';
      return result;
    } catch (error) {
      const { path, logger } = this.#settings;
      if (this.#problem !== messageOf(error))
        logger.warn(`${path} cannot be read, and is tried again until it can: ${messageOf(error)}`);
      this.#problem = messageOf(error);
      return undefined;
    }
  }

  async #save(): Promise<void> {
    const { path, positionFile, logger } = this.#settings;
    const position = this.#handled;
    if (position === this.#saved.position) return;
    this.#saved = { position, at: monotonic() };
    try {
      mkdirSync(dirname(positionFile), { recursive: true });
      await writeDurably(positionFile, JSON.stringify({ path, position }), 0o600);
    } catch (error) {
      logger.warn(
        `the position in ${path} cannot be kept, so a restart may read some lines again: ${messageOf(error)}`,
      );
    }
  }
}
