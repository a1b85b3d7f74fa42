import { hash } from 'node:crypto';
import type { Span } from '../../../recorder/verify/summary.js';
import { type Fact, type Key, keysOf, momentOf } from '../records.js';
import type { Database } from './database.js';
import { HOUR_MICROS, MINUTE_MICROS, NOVELTY, type Novelty, PART_RECORDS, slotOf } from './layout.js';

export interface Addition {
  readonly seq: number;
  readonly text: string;
  readonly record: Fact;
}

interface Part {
  readonly id: number;
  readonly first: number;
  size: number;
}

const IDENTIFYING: ReadonlySet<Key['kind']> = new Set([
  'principal',
  'session',
  'token',
  'device',
  'address',
  'workload',
]);

/** Adds one log's records to the index and takes them out, inside the caller's transaction. */
export class Parts {
  readonly #database: Database;
  readonly #log: string;
  /** The identities met in this hour and part. Forgetting them only marks a few more records as the first. */
  readonly #met = new Set<string>();

  constructor(database: Database, log: string) {
    this.#database = database;
    this.#log = log;
  }

  add(additions: readonly Addition[]): void {
    const [newest] = this.#database.rows<[number, number, number]>(
      'SELECT id, first, size FROM parts WHERE log = ? ORDER BY id DESC LIMIT 1',
      this.#log,
    );
    let part: Part | undefined = newest && { id: newest[0], first: newest[1], size: newest[2] };
    let pending: Addition[] = [];
    for (const addition of additions) {
      if (!part || addition.seq < part.first + part.size || addition.seq >= part.first + PART_RECORDS) {
        if (part) this.#insert(part, pending);
        [part, pending] = [this.#begin(addition.seq), []];
      }
      pending.push(addition);
      part.size = addition.seq - part.first + 1;
    }
    if (part) this.#insert(part, pending);
    this.#count(
      additions.map(({ record }) => record),
      1,
    );
  }

  /** Takes out a run of records. False if it had none of them. */
  expire(span: Span): boolean {
    const parts = this.#database.rows<[number, number, number]>(
      'SELECT id, first, size FROM parts WHERE log = ? AND first < ? AND first + size > ?',
      this.#log,
      span.end,
      span.first,
    );
    let any = false;
    for (const [id, first, size] of parts) {
      const [start, from, to] = [id * PART_RECORDS, Math.max(0, span.first - first), Math.min(size, span.end - first)];
      let found = 0;
      for (let row = start + from; row < start + to; row += 1024) {
        const sql = 'SELECT line FROM records WHERE row >= ? AND row < ?';
        const lines = this.#database.rows<[string]>(sql, row, Math.min(start + to, row + 1024));
        found += lines.length;
        this.#count(
          lines.map(([line]) => JSON.parse(line)),
          -1,
        );
      }
      if (found > 0 || to - from === size) this.#remove(id, from, to, size);
      any ||= found > 0;
    }
    if (!any) return false;
    this.#database.run('DELETE FROM counts WHERE log = ? AND allow = 0 AND deny = 0', this.#log);
    this.#met.clear();
    return true;
  }

  clear(): void {
    const parts = this.#database.rows<[number, number]>('SELECT id, size FROM parts WHERE log = ?', this.#log);
    for (const [id, size] of parts) this.#remove(id, 0, size, size);
    this.#database.run('DELETE FROM counts WHERE log = ?', this.#log);
    this.#database.run('DELETE FROM logs WHERE name = ?', this.#log);
    this.#met.clear();
  }

  #remove(id: number, from: number, to: number, size: number): void {
    const start = id * PART_RECORDS;
    this.#database.run('DELETE FROM records WHERE row >= ? AND row < ?', start + from, start + to);
    this.#database.run('DELETE FROM keys WHERE part = ? AND n >= ? AND n < ?', id, from, to);
    if (to - from === size) this.#database.run('DELETE FROM parts WHERE id = ?', id);
    else {
      // The first record of an identity may be among those that went, so those that follow must all be looked at.
      const sql = `UPDATE OR REPLACE keys SET slot = slot + ${NOVELTY.first} WHERE part = ?1 AND n >= ?2 AND slot % 4 = ${NOVELTY.repeat}
        AND time / ${HOUR_MICROS} = (SELECT min(time) / ${HOUR_MICROS} FROM keys WHERE part = ?1 AND n >= ?2)`;
      this.#database.run(sql, id, to);
    }
  }

  #begin(first: number): Part {
    this.#met.clear();
    this.#database.run('INSERT INTO parts (log, first, size) VALUES (?, ?, 0)', this.#log, first);
    const [[id]] = this.#database.rows('SELECT last_insert_rowid()') as [[number]];
    return { id, first, size: 0 };
  }

  /** A call into SQLite costs more than a row does, so each table gets all its rows as one JSON text. */
  #insert(part: Part, additions: readonly Addition[]): void {
    if (additions.length === 0) return;
    const lines: Record<number, string> = {};
    const slots: string[] = [];
    let [earliest, latest] = [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
    for (const { seq, text, record } of additions) {
      const [n, time, keys] = [seq - part.first, momentOf(record), keysOf(record)];
      const novelty = this.#noveltyOf(record, keys, time);
      lines[part.id * PART_RECORDS + n] = text;
      slots.push(`"${String(n).padStart(5)}${time}":[${keys.map((key) => slotOf(key, novelty))}]`);
      [earliest, latest] = [Math.min(earliest, time), Math.max(latest, time)];
    }
    this.#database.run(
      'INSERT INTO records SELECT CAST(key AS INTEGER), value FROM json_each(?)',
      JSON.stringify(lines),
    );
    this.#database.run(
      `INSERT OR IGNORE INTO keys
       SELECT ?, slot.value, CAST(substr(record.key, 6) AS INTEGER), CAST(substr(record.key, 1, 5) AS INTEGER)
       FROM json_each(?) AS record, json_each(record.value) AS slot`,
      part.id,
      `{${slots}}`,
    );
    this.#database.run(
      'UPDATE parts SET size = ?1, earliest = min(ifnull(earliest, ?2), ?2), latest = max(ifnull(latest, ?3), ?3) WHERE id = ?4',
      part.size,
      earliest,
      latest,
      part.id,
    );
  }

  #noveltyOf(record: Fact, keys: readonly Key[], time: number): Novelty {
    if (record.type !== 'decision' && record.type !== 'imported') return NOVELTY.notable;
    let identities = String(Math.floor(time / HOUR_MICROS));
    for (const { kind, value, iss } of keys) if (IDENTIFYING.has(kind)) identities += `\0${kind}\0${value}\0${iss}`;
    const digest = hash('sha1', identities, 'base64');
    if (!this.#met.has(digest)) {
      this.#met.add(digest);
      return NOVELTY.first;
    }
    const routine = record.type === 'imported' || (record.verdict === 'allow' && record.tier === 'routine');
    return routine ? NOVELTY.repeat : NOVELTY.notable;
  }

  #count(records: readonly Fact[], sign: 1 | -1): void {
    const minutes = new Map<string, { allow: number; deny: number }>();
    for (const { type, time, verdict } of records) {
      if (type !== 'decision' || (verdict !== 'allow' && verdict !== 'deny')) continue;
      const counts = minutes.get(time.slice(0, 16)) ?? { allow: 0, deny: 0 };
      counts[verdict] += sign;
      minutes.set(time.slice(0, 16), counts);
    }
    for (const [minute, { allow, deny }] of minutes) {
      this.#database.run(
        'INSERT INTO counts VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET allow = allow + ?3, deny = deny + ?4',
        Math.floor((Date.parse(`${minute}Z`) * 1000) / MINUTE_MICROS) || 0,
        this.#log,
        allow,
        deny,
      );
    }
  }
}
