import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { CaseIndex } from '../console/cases/case-index.js';
import { decisionsOverTime, incidentById, listIncidents, recordById } from '../console/cases/queries.js';
import { KEY_KINDS } from '../console/cases/records.js';
import { timeline } from '../console/cases/timeline/timeline.js';
import type { Attempts } from './attempts.js';
import type { Arms, Benchmark, Finding, Run, Values } from './benchmark.js';
import { show, showNumber, table } from './findings.js';
import { type Made, made, writeLogs } from './index-logs.js';

const RECORDS = { quick: 20_000, full: 100_000 };
const ROUNDS = { quick: 7, full: 31 };
const MIB = 2 ** 20;

function bytesIn(folder: string): number {
  const stats = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, String(name))));
  return stats.reduce((sum, stat) => sum + (stat.isFile() ? stat.size : 0), 0);
}

async function build(index: CaseIndex, dataDir: string, count: number): Promise<Values> {
  const read = new Map<string, number>();
  const peaks = Array<number>(10).fill(0);
  const [began, cpu] = [performance.now(), process.cpuUsage()];
  await index.update((log, seq) => {
    const done = [...read.set(log, seq).values()].reduce((a, b) => a + b);
    const tenth = Math.min(9, Math.floor((done / count) * 10));
    peaks[tenth] = Math.max(peaks[tenth] as number, process.memoryUsage.rss() / MIB);
  });
  const { user, system } = process.cpuUsage(cpu);
  return {
    decisions: count,
    seconds: (performance.now() - began) / 1000,
    processorSeconds: (user + system) / 1e6,
    logsMiB: bytesIn(join(dataDir, 'logs')) / MIB,
    indexMiB: bytesIn(join(dataDir, 'index')) / MIB,
    ...Object.fromEntries(peaks.map((peak, tenth) => [`peakMiB${tenth}`, peak])),
  };
}

function lookUps(index: CaseIndex, count: number): Record<'timeline' | 'query', Arms> {
  let turn = 0;
  /** Each look-up is of another decision's key, and must find something. */
  const timed = (ask: (decision: Made) => unknown) => async (): Promise<Values> => {
    const decision = made((Math.imul(++turn, 0x85ebca6b) >>> 0) % count);
    await nextTurn();
    const began = performance.now();
    if (!ask(decision)) throw new Error(`a look-up for ${decision.id} found nothing`);
    return { ms: performance.now() - began };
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
  return { timeline: Object.fromEntries(byKey), query: others };
}

async function measure({ form, size, stage, attempt, interleave }: Run): Promise<void> {
  const count = size ?? RECORDS[form];
  writeLogs(stage.folder, count);
  const index = new CaseIndex(stage.folder);
  stage.atEnd(() => index.close());
  await attempt('build', 'index', 0, () => build(index, stage.folder, count));
  for (const [series, arms] of Object.entries(lookUps(index, count))) await interleave(series, ROUNDS[form], arms);
}

function report(attempts: Attempts): Finding[] {
  const built = attempts.of('build');
  const peaks = Array.from({ length: 10 }, (_, tenth) => built.numbers(`peakMiB${tenth}`))
    .flat()
    .filter((peak) => peak > 0);
  const cell = (series: string, arm: string): string => show(attempts.of(series, arm).median('ms'), 1);
  return [
    table(
      ['Decisions', 'Indexing, s', 'Of processor time, s', 'Logs uncompressed, MiB', 'Index, MiB'],
      [['decisions', 'seconds', 'processorSeconds', 'logsMiB', 'indexMiB'].map((key) => show(built.median(key)))],
    ),
    table(
      ['Peak resident size as the work goes on, MiB', 'Last / first'],
      peaks.length > 0
        ? [
            [
              peaks.map((peak) => showNumber(peak)).join(', '),
              showNumber((peaks.at(-1) as number) / (peaks[0] as number), 2),
            ],
          ]
        : [],
    ),
    table(
      ['First page of a timeline, by', 'Its own records, ms', 'With links followed, ms'],
      KEY_KINDS.map((kind) => [kind, cell('timeline', `${kind} none`), cell('timeline', `${kind} followed`)]),
    ),
    table(
      ['Query', 'ms'],
      attempts
        .of('query')
        .arms()
        .map((arm) => [arm, cell('query', arm)]),
    ),
  ];
}

export const index: Benchmark = { title: 'Building the index, and looking up keys from all over it', measure, report };
