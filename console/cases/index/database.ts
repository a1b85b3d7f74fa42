import {
  accessSync,
  closeSync,
  constants,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  rmSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Libsql from 'libsql';
import { codeOf, messageOf } from '../../../core/errors.js';
import { INDEX_FILE, SCHEMA } from './layout.js';

const CACHE_KIB = 32 * 1024;
const SETUP_WAIT_MS = 10_000;
const MAX_WAL_BYTES = 64 * 1024 * 1024;

type Value = string | number | null;

export function indexFolder(dataDir: string): string {
  return join(dataDir, 'index');
}

export function isBusy(error: unknown): boolean {
  return codeOf(error)?.startsWith('SQLITE_BUSY') === true;
}

export function isCorrupt(error: unknown): boolean {
  return /^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(error) ?? '') || /disk image is malformed/.test(messageOf(error));
}

/** One connection to the index's file. */
export class Database {
  readonly file: string;
  /** Why this is a private copy that goes away when it is closed, if it is one. */
  readonly temporary: string | undefined;
  readonly #connection: Libsql.Database;
  readonly #inode: number;
  readonly #statements = new Map<string, Libsql.Statement>();

  /** The data folder's index or, where this user may not write that, a temporary one. */
  static open(dataDir: string): Database {
    const folder = indexFolder(dataDir);
    try {
      createFile(folder);
    } catch (error) {
      const own = mkdtempSync(join(tmpdir(), 'custos-index-'));
      process.once('exit', () => rmSync(own, { recursive: true, force: true }));
      createFile(own);
      return new Database(own, `${folder} cannot be written (${codeOf(error) ?? messageOf(error)})`);
    }
    try {
      return new Database(folder);
    } catch (error) {
      if (!isCorrupt(error)) throw error;
      removeFiles(join(folder, INDEX_FILE));
      createFile(folder);
      return new Database(folder);
    }
  }

  private constructor(folder: string, temporary?: string) {
    this.file = join(folder, INDEX_FILE);
    this.temporary = temporary;
    this.#inode = statSync(this.file).ino;
    this.#connection = new Libsql(this.file);
    this.#setUp();
  }

  /** Whether the file was deleted since it was opened. */
  get deleted(): boolean {
    return statSync(this.file, { throwIfNoEntry: false })?.ino !== this.#inode;
  }

  /** Rows as arrays. */
  rows<Row extends Value[]>(sql: string, ...values: Value[]): Row[] {
    return this.#prepare(sql).raw().all(values) as Row[];
  }

  run(sql: string, ...values: Value[]): void {
    this.#prepare(sql).run(values);
  }

  /** Becomes the only writer, or gives false while another process is. */
  begin(): boolean {
    try {
      this.#connection.exec('BEGIN IMMEDIATE');
      return true;
    } catch (error) {
      if (isBusy(error)) return false;
      throw error;
    }
  }

  end(how: 'COMMIT' | 'ROLLBACK'): void {
    if (this.#connection.inTransaction) this.#connection.exec(how);
  }

  close(): void {
    this.#statements.clear();
    this.#connection.close();
    if (this.temporary) rmSync(join(this.file, '..'), { recursive: true, force: true });
  }

  destroy(): void {
    removeFiles(this.file);
  }

  /** Of two processes that make a new file at once, SQLite refuses one without waiting. */
  #setUp(): void {
    for (
      const deadline = Date.now() + SETUP_WAIT_MS;
      ;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10)
    ) {
      try {
        this.#connection.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
          PRAGMA cache_size = -${CACHE_KIB}; PRAGMA journal_size_limit = ${MAX_WAL_BYTES};
          PRAGMA wal_autocheckpoint = 10000; ${SCHEMA}`);
        return;
      } catch (error) {
        if (!isBusy(error) || Date.now() > deadline) throw error;
      }
    }
  }

  #prepare(sql: string): Libsql.Statement {
    const statement = this.#statements.get(sql) ?? this.#connection.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}

/** The index holds every log, so only its owner may read it. Links are refused, since root may be the one who opens it. */
function createFile(folder: string): void {
  try {
    mkdirSync(folder, { mode: 0o700 });
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  }
  if (!lstatSync(folder).isDirectory()) throw new Error('it is not a folder');
  // Closing any descriptor of the file would drop the locks that SQLite holds on it in this process.
  const file = join(folder, INDEX_FILE);
  const stat = lstatSync(file, { throwIfNoEntry: false });
  if (stat && !stat.isFile()) throw new Error(`${INDEX_FILE} is not a file`);
  if (stat) accessSync(file, constants.R_OK | constants.W_OK);
  else closeSync(openSync(file, 'a', 0o600));
  accessSync(folder, constants.W_OK);
}

function removeFiles(file: string): void {
  for (const suffix of ['', '-wal', '-shm']) rmSync(file + suffix, { force: true });
}
