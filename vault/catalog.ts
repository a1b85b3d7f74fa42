import { parseTime } from '../core/clock.js';
import { parseLocation } from '../core/config/vault.js';
import { messageOf } from '../core/errors.js';
import { ID_PATTERN } from '../core/ids.js';
import { Cursor } from '../recorder/cursor.js';
import type { ConsoleEntry } from '../recorder/entries/console.js';
import type { IncidentEntry, Sealed } from '../recorder/entries/worker.js';
import { CONSOLE } from '../recorder/orders.js';
import { listWriters, logFolder } from '../recorder/read.js';
import { findAdopted, signedSize } from '../recorder/unsigned.js';
import { leafHash } from '../recorder/verify/merkle.js';
import type { Span } from '../recorder/verify/summary.js';
import { objectPath } from './masters.js';
import type { Version } from './s3/store.js';

/** Names come from logs and become paths, so none may leave its folder. */
export const ARTIFACT_PATTERN = /^\w[\w.+-]{0,199}$/;

const OF_INCIDENT = Buffer.from('"incident":"');
const STATE = Buffer.from('"type":"state"');

export interface Artifact extends Pick<Sealed, 'sha256' | 'size' | 'stored' | 'class'> {
  readonly name: string;
  readonly sealedAt: number;
  /** Its `artifact.sealed` record. */
  readonly record: { readonly log: string; readonly seq: number; readonly leaf: Buffer };
}

/** A master's version in the store. */
export interface Placed extends Version {
  readonly artifact: string;
  /** Of the master. */
  readonly sha256: string;
  /** The log that says so. */
  readonly log: string;
  /** When the lock that it was put under ends, or 0. */
  readonly until: number;
  /** When the lock ends that its removal waits for. */
  deferred?: number;
  removed?: boolean;
}

/** An incident's evidence, as the logs tell it. */
export interface Holding {
  readonly id: string;
  workload?: string | undefined;
  /** Unknown only where the first of its records has expired. */
  tier?: 'targeted' | 'full';
  closed: boolean;
  readonly artifacts: Map<string, Artifact>;
  /** The stored hashes of the masters whose deletion or expiry is on record. */
  readonly destroyed: Set<string>;
  readonly placed: Placed[];
  /** Whether the store may have a legal hold of it. */
  everHeld?: boolean;
  /** In each log, from its first record to its last, with the decisions and signals that caused it. */
  readonly spans: Map<string, Span>;
}

export function keptArtifacts({ artifacts, destroyed }: Holding): Artifact[] {
  return [...artifacts.values()].filter(({ stored }) => !destroyed.has(stored.sha256));
}

export const isWorker = (log: string): boolean => log.startsWith('worker');

/** What the vault should hold, by the workers' logs and the console's. It follows them, and verifies nothing. */
export class Catalog {
  readonly incidents = new Map<string, Holding>();
  /** For each worker, the first record that its next start will read. */
  readonly neededFrom = new Map<string, number>();
  /** Why it is incomplete, if a log could not be read to its end. */
  unreadable: string | undefined;
  readonly #dataDir: string;
  readonly #cursors = new Map<string, Cursor>();
  #isAdopted: ((seq: number) => boolean) | undefined;

  constructor(dataDir: string) {
    this.#dataDir = dataDir;
  }

  /** Reads what has been written since. Calls must not overlap. */
  async catchUp(): Promise<void> {
    const writers = listWriters(this.#dataDir);
    const unreadable: string[] = [];
    for (const log of [...writers.filter(isWorker), ...writers.filter((each) => each === CONSOLE)]) {
      await this.#follow(log).catch((error: unknown) => unreadable.push(`the ${log}'s log: ${messageOf(error)}`));
    }
    this.unreadable = unreadable[0];
  }

  /** Begins again, for when a log has been replaced. */
  reset(): void {
    for (const table of [this.incidents, this.neededFrom, this.#cursors]) table.clear();
  }

  async #follow(log: string): Promise<void> {
    const folder = logFolder(this.#dataDir, log);
    const cursor = this.#cursors.get(log) ?? new Cursor(folder);
    this.#cursors.set(log, cursor);
    // Only a signed record can account for a master's removal, as only a signed one can cause it.
    const end = log === CONSOLE ? signedSize(folder) : undefined;
    if (log === CONSOLE) this.#isAdopted ??= await findAdopted(folder);
    await cursor.advance(({ bytes }, seq) => {
      if (log === CONSOLE && this.#isAdopted?.(seq)) return;
      try {
        if (bytes.includes(OF_INCIDENT) || bytes.includes(STATE)) this.#take(log, seq, bytes);
      } catch {
        // A line that is no record is for `verify` to name. Its master will then be unaccounted for, and is kept.
      }
    }, end);
  }

  #take(log: string, seq: number, line: Buffer): void {
    const record = JSON.parse(line.toString());
    if (record.type === 'state') this.neededFrom.set(log, Math.min(seq, Number(record.openSince) || 0));
    if (!ID_PATTERN.test(record.incident)) return;
    const holding =
      log === CONSOLE ? this.#ofConsole(record) : this.#ofWorker(record, { log, seq, leaf: leafHash(line) });
    if (!holding) return;
    for (const id of [`${log}-${seq}`, record.decision, record.signal, ...(record.decisions ?? [])]) {
      const [, writer, at] = /^(.+)-(\d{1,15})$/.exec(id) ?? [];
      if (writer === undefined) continue;
      const { first = Number(at), end = 0 } = holding.spans.get(writer) ?? {};
      holding.spans.set(writer, { first: Math.min(first, Number(at)), end: Math.max(end, Number(at) + 1) });
    }
  }

  #ofWorker(entry: IncidentEntry & { time: string }, record: Artifact['record']): Holding {
    const holding = this.#holding(entry.incident);
    if (entry.type === 'incident.opened') {
      holding.workload ??= entry.workload;
      holding.tier ??= entry.tier;
    }
    if (entry.type === 'incident.closed') holding.closed = true;
    if (entry.type === 'artifact.stored' && ARTIFACT_PATTERN.test(entry.artifact) && parseLocation(entry.store)) {
      const { artifact, store, stored, lockedUntil } = entry;
      const where = { store, path: objectPath(holding.id, artifact), version: String(entry.version) };
      const until = (lockedUntil && parseTime(lockedUntil)) || 0;
      holding.placed.push({ ...where, artifact, sha256: stored.sha256, log: record.log, until });
    }
    if (entry.type !== 'artifact.sealed' || !ARTIFACT_PATTERN.test(entry.artifact)) return holding;
    const { artifact: name, sha256, size } = entry;
    const earlier = holding.artifacts.get(name);
    // A crash can have the same bytes sealed twice. Other bytes under the same name do not replace what was captured.
    if (earlier && (earlier.sha256 !== sha256 || earlier.class !== entry.class)) return holding;
    const stored = { sha256: entry.stored.sha256, size: entry.stored.size };
    const sealedAt = Math.max(parseTime(entry.time), earlier?.sealedAt ?? 0);
    holding.artifacts.set(name, { name, sha256, size, stored, class: entry.class, sealedAt, record });
    return holding;
  }

  #ofConsole(entry: ConsoleEntry & { incident: string }): Holding | undefined {
    const known = this.incidents.get(entry.incident);
    if (known && entry.type.startsWith('legalhold.')) known.everHeld = true;
    if (entry.type === 'evidence.locked' || entry.type === 'evidence.removed') {
      const change = entry.type === 'evidence.locked' ? { deferred: parseTime(entry.lockedUntil) } : { removed: true };
      for (const placed of known?.placed ?? [])
        if (placed.artifact === entry.artifact && placed.version === entry.version) Object.assign(placed, change);
    }
    if (entry.type !== 'evidence.deleted' && entry.type !== 'evidence.expired') return known;
    const holding = this.#holding(entry.incident);
    for (const { stored } of entry.artifacts) holding.destroyed.add(stored);
    return holding;
  }

  #holding(id: string): Holding {
    const known = this.incidents.get(id);
    if (known) return known;
    const holding: Holding = {
      id,
      closed: false,
      artifacts: new Map(),
      destroyed: new Set(),
      placed: [],
      spans: new Map(),
    };
    this.incidents.set(id, holding);
    return holding;
  }
}
