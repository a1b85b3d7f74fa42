import { parseTime } from '../core/clock.js';
import { CustosError } from '../core/errors.js';
import type { Principal } from '../recorder/entries/common.js';
import type {
  Alarm,
  ConsoleEntry,
  CredentialIssued,
  Enrolled,
  Minted,
  Requested,
  Restated,
  Retention,
  Witnessed,
} from '../recorder/entries/console.js';
import { CONSOLE } from '../recorder/orders.js';
import { readRecords } from '../recorder/read.js';
import { findAdopted, signedSize } from '../recorder/unsigned.js';
import { verifyLog } from '../recorder/verify/log.js';
import type { VerifierKey } from '../recorder/verify/note.js';
import { listSegments } from '../recorder/verify/segments.js';
import { mergeSpans, type Span } from '../recorder/verify/summary.js';

/** How long a request that has ended is still listed. */
const LISTED_MS = 7 * 86_400_000;
const MARKS_PER_RETENTION = 50;
const MAX_MARKS = 200;
const PART_BYTES = 48 * 1024;
const FORBIDDING: readonly ConsoleEntry['type'][] = [
  'access.revoked',
  'evidence.released',
  'legalhold.placed',
  'alarm.raised',
  'credential.revoked',
];

export interface Request extends Omit<Requested, 'type' | 'request'> {
  readonly id: string;
  readonly time: string;
  readonly status: 'pending' | 'approved' | 'used' | 'revoked';
  readonly approvedBy?: Principal | undefined;
}

export interface Issued extends Omit<CredentialIssued, 'type'> {
  readonly revoked?: boolean;
}

export interface LegalHold {
  readonly incident: string;
  readonly by: Principal;
  readonly reason: string;
  readonly time: string;
}

/** By this time, on the console's own clock, a log had this many records. A writer's clock could be set back to hasten expiry. */
export type Mark = readonly [time: number, size: number];

/** All that the console knows. It changes only by a record, so reading the log rebuilds it exactly. */
export class State {
  readonly tables = {
    tokens: new Map<string, Omit<Minted, 'type'>>(),
    requests: new Map<string, Request>(),
    holds: new Map<string, LegalHold>(),
    /** `since` is when a console first ran here. Its one key is `CONSOLE`. */
    retention: new Map<string, { readonly inForce: Retention; readonly since: number }>(),
    witnessed: new Map<string, Omit<Witnessed, 'type'>>(),
    marks: new Map<string, readonly Mark[]>(),
    alarms: new Map<string, Omit<Alarm, 'type'> & { readonly time: string }>(),
    /** All the expiry that was ever ordered, by origin. */
    ordered: new Map<string, readonly Span[]>(),
    credentials: new Map<string, Issued>(),
    enrolled: new Map<string, Omit<Enrolled, 'type'> & { readonly time: string }>(),
    /** The size at which two people accepted that a log had fallen silent for good. */
    retired: new Map<string, number>(),
  };
  #parts: Restated[] = [];

  /**
   * From the signed records of a log that is verified apart. Nothing takes effect before it is signed, so a
   * record that a restart found unsigned never did, and may be forged: it counts only where it forbids.
   */
  static async read(folder: string): Promise<State> {
    for (;;) {
      const before = listSegments(folder);
      const [reading] = await Promise.allSettled([State.#readOnce(folder)]);
      // A segment that expires meanwhile takes the restatement with it, and the next lies beyond what was read.
      const after = new Set(listSegments(folder));
      if (!before.every((segment) => after.has(segment))) continue;
      if (reading.status === 'rejected') throw reading.reason;
      return reading.value;
    }
  }

  static async #readOnce(folder: string): Promise<State> {
    const [state, size, isAdopted] = [new State(), signedSize(folder), await findAdopted(folder)];
    for await (const record of readRecords<ConsoleEntry>(folder)) {
      if (record.seq >= size) break;
      if (!isAdopted(record.seq) || FORBIDDING.includes(record.type)) state.apply(record, record.time, record.seq);
    }
    return state;
  }

  /** Grants and enrolments come from the log, so a log that someone has edited must not be believed. */
  static async verified(folder: string, key: VerifierKey): Promise<State> {
    const report = await verifyLog(folder, [key]);
    if (report.ok) return State.read(folder);
    throw new CustosError(
      'LOG_DAMAGED',
      `${folder}: grants cannot be rebuilt from this log: ${report.fault.message}. Restore it from a backup.`,
    );
  }

  get retention(): { readonly inForce: Retention; readonly since: number } | undefined {
    return this.tables.retention.get(CONSOLE);
  }

  apply(entry: ConsoleEntry, time: string, seq: number): void {
    const { tokens, requests, holds, retention, witnessed, marks, alarms, ordered, credentials, enrolled, retired } =
      this.tables;
    if ('approval' in entry && entry.approval) this.#change(entry.approval, { status: 'used' });
    switch (entry.type) {
      case 'token.minted': {
        const { token, roles, expires, operator } = entry;
        tokens.set(token, { token, for: entry.for, roles, expires, operator });
        break;
      }
      case 'access.requested': {
        const { request: id, by, action, incident, reason, terms, expires } = entry;
        requests.set(id, { id, by, action, incident, reason, terms, expires, time, status: 'pending' });
        break;
      }
      case 'access.approved':
        this.#change(entry.request, { status: 'approved', approvedBy: entry.by, expires: entry.expires });
        break;
      case 'access.revoked':
        this.#change(entry.request, { status: 'revoked' });
        break;
      case 'legalhold.placed':
        holds.set(entry.incident, { incident: entry.incident, by: entry.by, reason: entry.reason, time });
        break;
      case 'legalhold.lifted':
        holds.delete(entry.incident);
        break;
      case 'retention.set':
        retention.set(CONSOLE, { inForce: entry.retention, since: this.retention?.since ?? parseTime(time) });
        break;
      case 'log.witnessed': {
        const { log, origin, size, checkpoint, key } = entry;
        witnessed.set(log, { log, origin, size, checkpoint, key });
        this.#mark(log, time, size);
        break;
      }
      case 'expiry.ordered':
        ordered.set(entry.origin, mergeSpans([...(ordered.get(entry.origin) ?? []), ...entry.spans]));
        break;
      case 'alarm.raised':
        alarms.set(entry.log, { log: entry.log, kind: entry.kind, message: entry.message, time });
        break;
      case 'alarm.cleared':
        alarms.delete(entry.log);
        // Two people have accepted the log as it now stands, so it is witnessed as if it were new.
        if (entry.kind !== 'silent') for (const table of [witnessed, marks]) table.delete(entry.log);
        else if (entry.approval) retired.set(entry.log, witnessed.get(entry.log)?.size ?? 0);
        break;
      case 'credential.issued': {
        const { credential, role, key, by, expires } = entry;
        credentials.set(credential, { credential, role, key, by, expires });
        break;
      }
      case 'credential.revoked': {
        const issued = credentials.get(entry.credential);
        if (issued) credentials.set(entry.credential, { ...issued, revoked: true });
        break;
      }
      case 'key.enrolled':
        enrolled.set(entry.log, { log: entry.log, key: entry.key, credential: entry.credential, time });
        break;
      case 'custody.state':
        this.#restore(entry);
        break;
    }
    this.#mark(CONSOLE, time, seq);
  }

  /** Forgets tokens, requests and credentials that can no longer matter. */
  prune(nowMs: number): void {
    for (const table of [this.tables.tokens, this.tables.requests, this.tables.credentials])
      for (const [key, { expires }] of table) if (parseTime(expires) + LISTED_MS < nowMs) table.delete(key);
  }

  /** Records that replace the state with itself, so that those before them are no longer needed. */
  restate(): Restated[] {
    const parts: Restated['items'][number][][] = [[]];
    let bytes = 0;
    for (const [table, rows] of Object.entries(this.tables)) {
      for (const [key, value] of rows) {
        const size = Buffer.byteLength(JSON.stringify([table, key, value]));
        bytes += size;
        if (bytes > PART_BYTES) [bytes] = [size, parts.push([])];
        parts.at(-1)?.push([table, key, value]);
      }
    }
    return parts.map((items, part) => ({ type: 'custody.state', part, parts: parts.length, items }));
  }

  /** A restatement that a crash cut short is passed over. */
  #restore(entry: Restated): void {
    this.#parts = [...(entry.part === 0 ? [] : this.#parts), entry];
    if (this.#parts.length !== entry.parts) return;
    const tables: Record<string, Map<string, unknown>> = this.tables;
    for (const table of Object.values(tables)) table.clear();
    for (const [table, key, value] of this.#parts.flatMap(({ items }) => items)) tables[table]?.set(key, value);
  }

  #change(id: string, change: Partial<Request>): void {
    const request = this.tables.requests.get(id);
    if (request) this.tables.requests.set(id, { ...request, ...change });
  }

  #mark(log: string, time: string, size: number): void {
    const [marks, at] = [this.tables.marks.get(log) ?? [], parseTime(time)];
    const spacing = (this.retention?.inForce.routine ?? 0) / MARKS_PER_RETENTION;
    if (at - (marks.at(-1)?.[0] ?? 0) >= spacing)
      this.tables.marks.set(log, [...marks, [at, size] as const].slice(-MAX_MARKS));
  }
}
