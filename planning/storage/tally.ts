import { statSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { type CustosError, unlessMissing } from '../../core/errors.js';
import type { Tier } from '../../recorder/entries/common.js';
import type { GatewayEntry } from '../../recorder/entries/gateway.js';
import type { WorkerEntry } from '../../recorder/entries/worker.js';
import { type LogRecord, listWriters, logFolder, readRecords } from '../../recorder/read.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';

/** How many escalated decisions, and how many open incidents, are remembered until a later record speaks of them. */
const MAX_REMEMBERED = 100_000;

/** Times as records have them. */
export interface Period {
  readonly since?: string | undefined;
  readonly until?: string | undefined;
}

export interface Sum {
  count: number;
  bytes: number;
}

/** What a data folder's logs hold. Counts are of the period; sizes are of everything, since more samples only help. */
export class Tally {
  /** The first and the last time in the logs that hold decisions. */
  first: string | undefined;
  last: string | undefined;
  readonly decisions: Record<Tier, number> = { routine: 0, targeted: 0, full: 0 };
  /** Full captures that an operator or a trap asked for. */
  otherFull = 0;
  readonly compressed: Sum = { count: 0, bytes: 0 };
  readonly plain: Sum = { count: 0, bytes: 0 };
  readonly stored: Record<'targeted' | 'full', Sum> = {
    targeted: { count: 0, bytes: 0 },
    full: { count: 0, bytes: 0 },
  };
  /** Full captures before compression, as the byte budget is charged. */
  readonly captured: Sum = { count: 0, bytes: 0 };
  readonly #period: Period;
  readonly #escalated = new LRUCache<string, Tier>({ max: MAX_REMEMBERED });
  readonly #open = new LRUCache<string, Sum & { tier: 'targeted' | 'full' }>({ max: MAX_REMEMBERED });

  constructor(period: Period) {
    this.#period = period;
  }

  async read(dataDir: string, onDamage: (error: CustosError) => void): Promise<void> {
    for (const writer of listWriters(dataDir)) await this.#readLog(logFolder(dataDir, writer), onDamage);
  }

  async #readLog(folder: string, onDamage: (error: CustosError) => void): Promise<void> {
    const segments = listSegments(folder).map((seq) => ({ seq, decisions: 0 }));
    let [at, first, last] = [0, '', ''];
    for await (const record of readRecords<GatewayEntry | WorkerEntry>(folder, 0, onDamage)) {
      if (!first || record.time < first) first = record.time;
      if (record.time > last) last = record.time;
      while (record.seq >= (segments[at + 1]?.seq ?? Infinity)) at++;
      const segment = segments[at];
      if (segment && record.type === 'decision') segment.decisions++;
      this.#count(record);
      this.#weigh(record);
    }
    if (!segments.some(({ decisions }) => decisions > 0)) return;
    if (this.first === undefined || first < this.first) this.first = first;
    if (this.last === undefined || last > this.last) this.last = last;
    for (const { seq, decisions } of segments) {
      const file = join(folder, segmentName(seq));
      const plain = unlessMissing(() => statSync(file).size);
      if (plain === undefined) add(this.compressed, decisions, statSync(`${file}.gz`).size);
      else add(this.plain, decisions, plain);
    }
  }

  #count(record: LogRecord<GatewayEntry | WorkerEntry>): void {
    const { since = record.time, until = record.time } = this.#period;
    if (record.time < since || record.time > until) return;
    if (record.type === 'decision') {
      this.decisions[record.tier]++;
      if (record.tier !== 'routine') this.#escalated.set(record.id, record.tier);
    } else if (record.type === 'capture') {
      // The upstream's status raised a decision that is already counted.
      const earlier = this.#escalated.get(record.decision) ?? 'routine';
      if (earlier === 'full' || this.decisions[earlier] === 0) return;
      this.decisions[earlier]--;
      this.decisions[record.tier]++;
    } else if (record.type === 'incident.opened' && record.cause !== 'request') {
      if (record.tier === 'full' || record.refused) this.otherFull++;
    }
  }

  #weigh(record: LogRecord<GatewayEntry | WorkerEntry>): void {
    if (!('incident' in record) || record.incident === undefined) return;
    const open = this.#open.get(record.incident);
    if (record.type === 'incident.opened' && record.cause !== 'alerts') {
      // Without a target there was no memory to take, and the incident holds only its request.
      const tier = record.target ? record.tier : 'targeted';
      this.#open.set(record.incident, { tier, count: record.decisions?.length || 1, bytes: 0 });
    } else if (open && record.type === 'artifact.sealed') open.bytes += record.stored.size;
    else if (open?.tier === 'full' && record.type === 'capture.finished') add(this.captured, 1, record.bytes);
    else if (open && record.type === 'incident.closed') {
      if (open.bytes > 0 && record.status !== 'failed') add(this.stored[open.tier], open.count, open.bytes);
      this.#open.delete(record.incident);
    }
  }
}

function add(sum: Sum, count: number, bytes: number): void {
  sum.count += count;
  sum.bytes += bytes;
}
