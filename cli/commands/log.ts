import { once } from 'node:events';
import { Socket } from 'node:net';
import type { Fact } from '../../console/cases/records.js';
import { CSV_HEADER, toCsv } from '../../console/cases/siem/csv.js';
import { toOcsf } from '../../console/cases/siem/ocsf.js';
import type { AnyRecord } from '../../console/cases/words.js';
import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { type Break, describeBreak, followLogs } from '../../recorder/follow.js';
import { listWriters, logFolder, mergeByTime, readRecords } from '../../recorder/read.js';
import { describeRecord } from '../describe.js';
import { type Filters, noteUnknownType, passes } from '../filters.js';
import { type Common, complain, report, safeLines } from '../output.js';
import { Progress } from '../progress.js';
import { askedToStop } from '../service.js';

const EXACT = ['session', 'type', 'verdict', 'incident'] as const;

type Options = Common &
  Filters &
  Partial<Record<(typeof EXACT)[number] | 'writer', string>> & {
    last?: number;
    follow?: boolean;
    format?: 'ocsf' | 'csv';
  };

export async function run(options: Options): Promise<undefined> {
  const { dataDir } = loadPlaces(options.config);
  const all = listWriters(dataDir);
  const { writer, last, format } = options;
  if (format === 'csv' && options.json) throw new CustosError('USAGE', 'Give --format csv or --json, not both.');
  if (writer !== undefined && !all.includes(writer))
    throw new CustosError('USAGE', `${dataDir} has no log "${writer}". ${suggest(writer, all)}`);
  if (all.length === 0) process.stderr.write('There is no log yet. "custos up" begins one.\n');
  noteUnknownType(options.type);
  if (format === 'csv') process.stdout.write(`${CSV_HEADER}\r\n`);

  if (!options.follow) {
    const logs = (writer ? [writer] : all).map((each) => readRecords<AnyRecord>(logFolder(dataDir, each), 0, complain));
    return printMatches(mergeByTime(logs), options, last);
  }
  const stop = new AbortController();
  void askedToStop().then(() => stop.abort());
  let rounds = 0;
  for await (const records of followLogs(dataDir, { writer, signal: stop.signal, onDamage: complain, onBreak: tell }))
    await printMatches(records as AsyncIterable<AnyRecord>, options, rounds++ === 0 ? last : undefined);
}

async function printMatches(
  records: AsyncIterable<AnyRecord>,
  options: Options,
  last: number | undefined,
): Promise<undefined> {
  const matches = (record: AnyRecord): boolean =>
    passes(options, record as object, record.time) &&
    EXACT.every((key) => options[key] === undefined || options[key] === Reflect.get(record, key));
  const progress = new Progress();
  // Whatever reads a pipe, such as a pager, may be drawing on the same terminal.
  const piped = last === undefined && process.stdout instanceof Socket && !process.stdout.isTTY;
  let [tail, read] = [[] as AnyRecord[], 0];
  for await (const record of records) {
    if (!piped) progress.show('Reading records', ++read);
    if (!matches(record)) continue;
    if (last === undefined) {
      if (process.stdout.isTTY) progress.clear();
      await print(record, options);
    } else if (tail.push(record) >= last * 2) tail = tail.slice(-last);
  }
  progress.clear();
  for (const record of tail.slice(-(last ?? 0))) await print(record, options);
}

async function print(record: AnyRecord, options: Options): Promise<void> {
  const fact = record as unknown as Fact;
  if (options.format === 'ocsf') await report({ json: true }, toOcsf(fact), () => '');
  else if (options.format !== 'csv') await report(options, record, () => describeRecord(record));
  else if (!process.stdout.write(`${toCsv(fact)}\r\n`)) await once(process.stdout, 'drain');
}

function tell(writer: string, gap: Break): void {
  process.stderr.write(safeLines(`Note: ${describeBreak(writer, gap)}.`));
}
