import { setTimeout as delay } from 'node:timers/promises';
import { CustosError, codeOf, messageOf } from '../../core/errors.js';
import { counted } from '../../core/words.js';
import { FOLLOW_MS } from '../../recorder/follow.js';
import { Database, isCorrupt } from './index/database.js';
import { Indexer, type Watching } from './index/indexer.js';

/** A cache of a data folder's logs and imports, in SQLite. The queries of this folder take it. It verifies nothing. */
export class CaseIndex {
  readonly #dataDir: string;
  readonly #closing = new AbortController();
  #database: Database;
  #indexer: Indexer;
  #updating: Promise<unknown> = Promise.resolve();

  constructor(dataDir: string) {
    this.#dataDir = dataDir;
    this.#database = Database.open(dataDir);
    this.#indexer = new Indexer(this.#database, dataDir);
  }

  get database(): Database {
    return this.#database;
  }

  /** What the index lacks, in words. Show them with any answer that it gives. */
  problems(): string[] {
    const damaged = this.#database.rows<[string, number]>('SELECT name, damaged FROM logs WHERE damaged > 0');
    return [
      ...this.#indexer.problems.values(),
      ...damaged.map(([log, count]) => `${log} has ${counted(count, 'damaged or missing line')}. Run "custos verify".`),
    ];
  }

  /** Resolves once all that was in the logs at the call is in the index. */
  update(progress?: Watching['progress']): Promise<void> {
    const update = this.#updating.then(() => this.#update({ progress, signal: this.#closing.signal }));
    this.#updating = update.catch(() => {});
    return update;
  }

  /** Keeps the index up to date until it is closed. A failure is told once, and tried again. */
  follow(onError: (error: unknown) => void): void {
    const { signal } = this.#closing;
    void (async (): Promise<void> => {
      for (let told: string | undefined; !signal.aborted; await delay(FOLLOW_MS, 0, { signal }).catch(() => {})) {
        try {
          await this.update();
          told = undefined;
        } catch (error) {
          if (!signal.aborted && messageOf(error) !== told) onError(error);
          told = messageOf(error);
        }
      }
    })();
  }

  async close(): Promise<void> {
    if (this.#closing.signal.aborted) return;
    this.#closing.abort();
    await this.#updating;
    this.#database.close();
  }

  async #update(watching: Watching): Promise<void> {
    watching.signal?.throwIfAborted();
    try {
      if (this.#database.deleted) this.#reopen();
      await this.#indexer.update(watching).catch((error: unknown) => {
        if (!isCorrupt(error)) throw error;
        this.#database.destroy();
        this.#reopen();
        return this.#indexer.update(watching);
      });
    } catch (error) {
      if (!codeOf(error)?.startsWith('SQLITE_')) throw error;
      const cure = 'Make room on its disk, or delete its folder: it is built again from the logs.';
      throw new CustosError(
        'LOG_UNWRITABLE',
        `${this.#database.file}: the index failed: ${messageOf(error)}. ${cure}`,
        error,
      );
    }
  }

  #reopen(): void {
    const old = this.#database;
    this.#database = Database.open(this.#dataDir);
    this.#indexer = new Indexer(this.#database, this.#dataDir);
    old.close();
  }
}
