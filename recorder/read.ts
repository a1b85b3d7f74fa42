import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { CustosError, unlessMissing } from '../core/errors.js';
import type { Envelope } from './verify/chain.js';
import { type Line, listSegments, readSegment } from './verify/segments.js';

export type LogRecord<Entry = unknown> = Entry & Envelope & { readonly id: string };

export function logFolder(dataDir: string, writer: string): string {
  return join(dataDir, 'logs', writer);
}

/** The writers that have a log in a data folder. */
export function listWriters(dataDir: string): string[] {
  const entries = unlessMissing(() => readdirSync(join(dataDir, 'logs'), { withFileTypes: true })) ?? [];
  return entries
    .filter((entry) => !entry.isFile())
    .map((entry) => entry.name)
    .sort();
}

/** Streams a log's records from `fromSeq` on. It does not verify them, and passes over an unfinished line. A damaged line throws, unless `onDamage` takes it. */
export async function* readRecords<Entry>(
  folder: string,
  fromSeq = 0,
  onDamage?: (error: CustosError) => void,
): AsyncGenerator<LogRecord<Entry>> {
  const segments = listSegments(folder);
  const first = segments.findLastIndex((segment) => segment <= fromSeq);
  for (const segment of segments.slice(Math.max(0, first))) {
    for await (const lines of readSegment(folder, { segment, offset: 0 })) {
      for (const line of lines) {
        if (line.torn || segment + line.number <= fromSeq) continue;
        const record = parseLine<Entry>(line);
        if (record) yield record;
        else if (onDamage) onDamage(damageAt(line));
        else throw damageAt(line);
      }
    }
  }
}

/** A record by its id, which names its log and its place there. */
export async function findRecord<Entry>(dataDir: string, id: string): Promise<LogRecord<Entry> | undefined> {
  const [, writer = '', seq] = /^(.+)-(\d{1,15})$/.exec(id) ?? [];
  if (!listWriters(dataDir).includes(writer)) return undefined;
  for await (const record of readRecords<Entry>(logFolder(dataDir, writer), Number(seq)))
    return record.id === id ? record : undefined;
  return undefined;
}

/** The latest record of a type, found by searching one segment at a time from the end, and no more than `most` of them. */
export async function findLast<Entry>(
  folder: string,
  type: string,
  most?: number,
): Promise<LogRecord<Entry> | undefined> {
  const mark = Buffer.from(`"type":${JSON.stringify(type)}`);
  for (const segment of listSegments(folder).reverse().slice(0, most)) {
    let found: LogRecord<Entry> | undefined;
    for await (const lines of readSegment(folder, { segment, offset: 0 })) {
      const candidates = lines.filter((line) => !line.torn && line.bytes.includes(mark));
      found = candidates.map((line) => parseLine<Entry>(line)).findLast((record) => record?.type === type) ?? found;
    }
    if (found) return found;
  }
  return undefined;
}

/** Interleaves logs by time, keeping each one's own order. */
export async function* mergeByTime<T extends Pick<Envelope, 'time'>>(logs: AsyncIterator<T>[]): AsyncGenerator<T> {
  const heads: { log: AsyncIterator<T>; record: T }[] = [];
  const advance = async (log: AsyncIterator<T>): Promise<void> => {
    const next = await log.next();
    if (!next.done) heads.push({ log, record: next.value });
  };
  try {
    for (const log of logs) await advance(log);
    while (heads.length > 0) {
      const earliest = heads.reduce((a, b) => (b.record.time < a.record.time ? b : a));
      heads.splice(heads.indexOf(earliest), 1);
      yield earliest.record;
      await advance(earliest.log);
    }
  } finally {
    // A reader that stops early must leave no file open.
    await Promise.all(logs.map((log) => log.return?.()));
  }
}

function parseLine<Entry>(line: Line): LogRecord<Entry> | undefined {
  try {
    const record = JSON.parse(line.bytes.toString());
    return typeof record.time === 'string' && typeof record.type === 'string' ? record : undefined;
  } catch {
    return undefined;
  }
}

function damageAt({ file, number }: Line): CustosError {
  return new CustosError('LOG_DAMAGED', `${file}:${number}: this line is not a record. Run "custos verify".`);
}
