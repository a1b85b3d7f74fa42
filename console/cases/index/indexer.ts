import { statSync } from 'node:fs';
import { setTimeout as delay, setImmediate as nextTurn } from 'node:timers/promises';
import { CustosError, codeOf, messageOf } from '../../../core/errors.js';
import type { Import } from '../../../recorder/entries/importer.js';
import {
  type Cursor,
  cursorAt,
  type Followed,
  hasExpired,
  holesIn,
  readOn,
  segmentsOf,
  stateOf,
} from '../../../recorder/follow.js';
import { type LogRecord, listWriters, logFolder } from '../../../recorder/read.js';
import { importLog, importPath, readStored } from '../imports/store.js';
import type { Fact } from '../records.js';
import type { Database } from './database.js';
import { find } from './lookup.js';
import { type Addition, Parts } from './parts.js';

/** Records in one transaction, which is how long another process must wait for its turn. */
const COMMIT_RECORDS = 20_000;
const RETRY_MS = 20;
/** How long what could not be read is left alone, unless it changes. */
const REREAD_MS = 10_000;
/** How long to wait for a process that holds the index and commits nothing. */
export const MAX_STALL_MS = 120_000;
export const MAX_IMPORTS = 10_000;

export interface Watching {
  readonly signal?: AbortSignal | undefined;
  /** Told how far the log that is being read has got. */
  readonly progress?: ((log: string, seq: number) => void) | undefined;
}

/** Brings the index up to date with a data folder. Any number of processes may, each in turn. */
export class Indexer {
  /** For each log or import that could not be read, why. */
  readonly problems = new Map<string, string>();
  readonly #database: Database;
  readonly #dataDir: string;
  readonly #parts = new Map<string, Parts>();
  readonly #states = new Map<string, { state: string; until: number }>();

  constructor(database: Database, dataDir: string) {
    this.#database = database;
    this.#dataDir = dataDir;
  }

  async update(watching: Watching): Promise<void> {
    const writers = listWriters(this.#dataDir);
    for (const writer of writers) {
      const folder = logFolder(this.#dataDir, writer);
      await this.#whenChanged(
        writer,
        () => stateOf(folder),
        () => this.#readLog(writer, folder, watching),
      );
    }
    const imports = this.#imports();
    for (const [log, entry] of imports) {
      const state = (): string =>
        `${entry.id} ${entry.time} ${statSync(importPath(this.#dataDir, entry.sha256), { throwIfNoEntry: false })?.ctimeMs}`;
      await this.#whenChanged(log, state, (now) => this.#readImport(log, entry, now, watching));
    }
    const gone = (log: string): boolean => !writers.includes(log) && !imports.has(log);
    for (const [log] of this.#database.rows<[string]>('SELECT name FROM logs'))
      if (gone(log)) await this.#inTurn(watching, async () => this.#partsOf(log).clear());
    for (const known of [this.problems, this.#states, this.#parts])
      for (const log of known.keys()) if (gone(log)) known.delete(log);
  }

  /** A log that cannot be read is a problem to show. It does not keep the others out. */
  async #whenChanged(log: string, stateNow: () => string, read: (state: string) => Promise<void>): Promise<void> {
    let state = '';
    try {
      state = stateNow();
      const last = this.#states.get(log);
      if (last?.state === state && Date.now() < last.until) return;
      await read(state);
      this.#states.set(log, { state, until: Number.POSITIVE_INFINITY });
      this.problems.delete(log);
    } catch (error) {
      if (!/^(E[A-Z]+|Z_\w+|FILE_UNREADABLE)$/.test(codeOf(error) ?? '')) throw error;
      this.#states.set(log, { state, until: Date.now() + REREAD_MS });
      this.problems.set(log, `${log} could not be read, so its records may be missing: ${messageOf(error)}`);
    }
  }

  async #readLog(log: string, folder: string, watching: Watching): Promise<void> {
    const parts = this.#partsOf(log);
    let reading: ReturnType<typeof readOn> | undefined;
    let mine: string | null = null;
    const step = async (): Promise<boolean> => {
      let { cursor, damaged } = this.#trim(log, folder);
      for (const hole of holesIn(folder))
        if (parts.expire(hole) && !(await hasExpired(folder, hole))) damaged += hole.end - hole.first;
      // Another process may have read on while this one waited for its turn.
      if (!reading || cursor !== mine) {
        await reading?.return(undefined);
        reading = readOn(folder, cursor === null ? undefined : (JSON.parse(cursor) as Cursor));
      }
      let [count, done] = [0, false];
      while (count < COMMIT_RECORDS && !done && !watching.signal?.aborted) {
        const next = await reading.next().catch((error: unknown) => ({ failed: error }));
        if ('failed' in next) {
          // What was read before the fault is kept.
          this.#save(log, folder, cursor, damaged);
          this.#database.end('COMMIT');
          throw next.failed;
        }
        if (next.done) done = true;
        else if (Array.isArray(next.value)) {
          const [batch, last] = [next.value, next.value.at(-1) as Followed];
          const whole = batch.filter(({ record }) => record) as unknown as Addition[];
          parts.add(whole);
          [cursor, damaged] = [JSON.stringify(cursorAt(last)), damaged + batch.length - whole.length];
          count += batch.length;
          watching.progress?.(log, last.seq);
        } else if (next.value.why === 'lost') damaged += next.value.missed;
        else if (next.value.why === 'replaced') {
          parts.clear();
          [cursor, damaged] = [null, 0];
        }
      }
      this.#save(log, folder, cursor, damaged);
      mine = cursor;
      return done;
    };
    try {
      while (!(await this.#inTurn(watching, step, () => this.#tellOthersProgress(log, watching))));
    } finally {
      await reading?.return(undefined);
    }
  }

  #tellOthersProgress(log: string, { progress }: Watching): void {
    const sql = "SELECT cursor ->> 'seq' FROM logs WHERE name = ?";
    progress?.(log, this.#database.rows<[number | null]>(sql, log)[0]?.[0] ?? 0);
  }

  /** Takes out what has expired from a log. If older segments have come back, it is read anew. */
  #trim(log: string, folder: string): { cursor: string | null; damaged: number } {
    const sql = 'SELECT oldest, cursor, damaged FROM logs WHERE name = ?';
    const [[oldest, cursor, damaged] = [undefined, null, 0]] = this.#database.rows<[number, string | null, number]>(
      sql,
      log,
    );
    const now = segmentsOf(folder)[0] ?? 0;
    if (oldest === undefined || now === oldest) return { cursor, damaged };
    if (now > oldest && cursor !== null && now <= (JSON.parse(cursor) as Cursor).seq) {
      this.#partsOf(log).expire({ first: 0, end: now });
      this.#database.run('UPDATE logs SET oldest = ? WHERE name = ?', now, log);
      return { cursor, damaged };
    }
    this.#partsOf(log).clear();
    return { cursor: null, damaged: 0 };
  }

  #save(log: string, folder: string, cursor: string | null, damaged: number): void {
    this.#database.run(
      `INSERT INTO logs VALUES (?1, ifnull((SELECT min(first) FROM parts WHERE log = ?1 AND first < ?2), ?2), ?3, ?4)
       ON CONFLICT DO UPDATE SET cursor = ?3, damaged = ?4`,
      log,
      segmentsOf(folder)[0] ?? 0,
      cursor,
      damaged,
    );
  }

  /** The latest record of each imported file counts, so importing it again corrects its mapping. */
  #imports(): Map<string, LogRecord<Import>> {
    const { hits } = find(this.#database, [{ kind: 'type', value: 'import' }], {
      limit: MAX_IMPORTS,
      newestFirst: true,
    });
    const entries = hits.reverse().map(({ fact }) => fact as Fact & LogRecord<Import>);
    return new Map(
      entries
        .filter(({ sha256, mapping }) => /^[0-9a-f]{64}$/.test(sha256) && mapping?.fields)
        .map((entry) => [importLog(entry.sha256), entry]),
    );
  }

  async #readImport(log: string, entry: LogRecord<Import>, state: string, watching: Watching): Promise<void> {
    const isRead = (): boolean =>
      this.#database.rows('SELECT 1 FROM logs WHERE name = ? AND cursor = ?', log, state).length > 0;
    if (isRead()) return;
    const parts = this.#partsOf(log);
    // Apart, so that the events of a file that has changed are gone even though reading it fails.
    await this.#inTurn(watching, async () => isRead() || parts.clear());
    await this.#inTurn(watching, async () => {
      if (isRead()) return;
      const pending: Addition[] = [];
      for await (const record of readStored(this.#dataDir, entry)) {
        if (pending.push({ seq: record.seq, text: JSON.stringify(record), record }) < 500) continue;
        parts.add(pending.splice(0));
        watching.progress?.(log, record.seq);
        await nextTurn(undefined, { signal: watching.signal });
      }
      parts.add(pending);
      this.#database.run('INSERT INTO logs VALUES (?, 0, ?, 0)', log, state);
    });
  }

  /** Runs `work` as the index's only writer, all or nothing. */
  async #inTurn<T>({ signal }: Watching, work: () => Promise<T>, waiting?: () => void): Promise<T> {
    signal?.throwIfAborted();
    const version = (): unknown => this.#database.rows('PRAGMA data_version')[0]?.[0];
    for (let seen = version(), since = Date.now(); !this.#database.begin(); await delay(RETRY_MS, 0, { signal })) {
      waiting?.();
      if (version() !== seen) [seen, since] = [version(), Date.now()];
      if (Date.now() - since < MAX_STALL_MS) continue;
      const cure = 'End that process, or delete the folder.';
      throw new CustosError(
        'LOG_LOCKED',
        `${this.#database.file}: another process holds the index and does nothing. ${cure}`,
      );
    }
    try {
      const result = await work();
      this.#database.end('COMMIT');
      return result;
    } catch (error) {
      this.#database.end('ROLLBACK');
      this.#parts.clear();
      throw error;
    }
  }

  #partsOf(log: string): Parts {
    const parts = this.#parts.get(log) ?? new Parts(this.#database, log);
    this.#parts.set(log, parts);
    return parts;
  }
}
