import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { listWriters, logFolder, mergeByTime, readRecords } from '../../recorder/read.js';
import { type AnyRecord, describeRecord } from '../describe.js';
import { type Filters, passes } from '../filters.js';
import { type Common, complain, report } from '../output.js';

const EXACT = ['session', 'type', 'verdict', 'incident'] as const;

type Options = Common & Filters & Partial<Record<(typeof EXACT)[number] | 'writer', string>> & { last?: number };

export async function run(options: Options): Promise<undefined> {
  const { dataDir } = loadPlaces(options.config);
  const all = listWriters(dataDir);
  const { writer, last } = options;
  if (writer !== undefined && !all.includes(writer))
    throw new CustosError('USAGE', `${dataDir} has no log "${writer}". ${suggest(writer, all)}`);
  if (all.length === 0) process.stderr.write('There is no log yet. "custos up" begins one.\n');

  const matches = (record: AnyRecord): boolean =>
    passes(options, record as object, record.time) &&
    EXACT.every((key) => options[key] === undefined || options[key] === Reflect.get(record, key));
  const print = (record: AnyRecord): Promise<void> => report(options, record, () => describeRecord(record));
  let tail: AnyRecord[] = [];
  for await (const record of mergeByTime(
    (writer ? [writer] : all).map((each) => readRecords<AnyRecord>(logFolder(dataDir, each), 0, complain)),
  )) {
    if (!matches(record)) continue;
    if (last === undefined) await print(record);
    else if (tail.push(record) >= last * 2) tail = tail.slice(-last);
  }
  for (const record of tail.slice(-(last ?? 0))) await print(record);
}
