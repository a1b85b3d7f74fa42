import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { CaseIndex } from '../console/cases/case-index.js';
import { decisionsOverTime, incidentById, listIncidents, recordById } from '../console/cases/queries.js';
import { KEY_KINDS } from '../console/cases/records.js';
import { timeline } from '../console/cases/timeline/timeline.js';
import { type Made, made, writeLogs } from './index-logs.js';
import { interleave, printTable, spread } from './statistics.js';

export const DEFAULT_RECORDS = 100_000;
const ROUNDS = 31;
const MIB = 2 ** 20;

function bytesIn(folder: string): number {
  const stats = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, String(name))));
  return stats.reduce((sum, stat) => sum + (stat.isFile() ? stat.size : 0), 0);
}

/** Builds the index of `count` decisions, then looks up keys from all over it. */
export async function benchIndex(count: number): Promise<void> {
  const dataDir = mkdtempSync(join(tmpdir(), 'custos-bench-'));
  const remove = (): void => rmSync(dataDir, { recursive: true, force: true });
  const interrupted = (): void => {
    remove();
    process.exit(130);
  };
  process.once('SIGINT', interrupted).once('SIGTERM', interrupted);
  try {
    writeLogs(dataDir, count);
    const index = new CaseIndex(dataDir);
    await build(index, dataDir, count);
    await lookUp(index, count);
    await index.close();
  } finally {
    process.off('SIGINT', interrupted).off('SIGTERM', interrupted);
    remove();
  }
}

async function build(index: CaseIndex, dataDir: string, count: number): Promise<void> {
  const read = new Map<string, number>();
  const peaks = Array<number>(10).fill(0);
  const [began, cpu] = [performance.now(), process.cpuUsage()];
  await index.update((log, seq) => {
    const done = [...read.set(log, seq).values()].reduce((a, b) => a + b);
    const tenth = Math.min(9, Math.floor((done / count) * 10));
    peaks[tenth] = Math.max(peaks[tenth] as number, process.memoryUsage.rss() / MIB);
  });
  const { user, system } = process.cpuUsage(cpu);
  const whole = (value: number): string => Math.round(value).toLocaleString('en-US');
  printTable(
    ['Decisions', 'Indexing, s', 'Of processor time, s', 'Logs uncompressed, MiB', 'Index, MiB'],
    [
      [
        count,
        (performance.now() - began) / 1000,
        (user + system) / 1e6,
        bytesIn(join(dataDir, 'logs')) / MIB,
        bytesIn(join(dataDir, 'index')) / MIB,
      ].map(whole),
    ],
  );
  printTable(
    ['Peak resident size in each tenth of the work, MiB', 'Last / first'],
    [[peaks.map(whole).join(', '), ((peaks[9] as number) / (peaks[0] as number)).toFixed(2)]],
  );
}

async function lookUp(index: CaseIndex, count: number): Promise<void> {
  let turn = 0;
  /** Each look-up is of another decision's key, and must find something. */
  const timed = (ask: (decision: Made) => unknown) => async (): Promise<number> => {
    const decision = made((Math.imul(++turn, 0x85ebca6b) >>> 0) % count);
    await nextTurn();
    const began = performance.now();
    if (!ask(decision)) throw new Error(`a look-up for ${decision.id} found nothing`);
    return performance.now() - began;
  };
  const byKey = KEY_KINDS.flatMap((kind) =>
    (['none', 'followed'] as const).map((links) => [
      `${kind} ${links}`,
      timed((decision) => timeline(index, { start: { kind, value: decision[kind] }, links }).entries.length),
    ]),
  );
  const week = { since: '2026-01-05T00:00:00Z', until: '2026-01-12T00:00:00Z', minutes: 60 };
  const others = {
    'One record by its id': timed(({ id }) => recordById(index, id)),
    'One incident': timed(({ incident }) => incidentById(index, incident)),
    'The last 50 incidents': timed(() => listIncidents(index).incidents.length),
    'A week of decisions by the hour': timed(() => decisionsOverTime(index, week)[0]?.allow),
  };
  const times: Record<string, number[]> = await interleave(ROUNDS, { ...Object.fromEntries(byKey), ...others });
  const cell = (name: string): string => spread(times[name] ?? [], 1);
  printTable(
    ['First page of a timeline, by', 'Its own records, ms', 'With links followed, ms'],
    KEY_KINDS.map((kind) => [kind, cell(`${kind} none`), cell(`${kind} followed`)]),
  );
  printTable(
    ['Query', 'ms'],
    Object.keys(others).map((name) => [name, cell(name)]),
  );
}
