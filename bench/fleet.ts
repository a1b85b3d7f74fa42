import { mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { startChild } from '../core/child.js';
import { createLogger } from '../core/logger.js';
import { findProgram } from '../core/programs.js';
import { Replica } from '../queue/nats/replica.js';
import type { Decision } from '../recorder/entries/gateway.js';
import type { Log } from '../recorder/log.js';
import { claimLog, resumeLog } from '../recorder/open.js';
import { freePort, Stage, waitFor } from '../rehearsal/stage.js';
import type { Benchmark, Run, Values } from './benchmark.js';
import { appendMany, someDecisions } from './decisions.js';
import { show, table } from './findings.js';
import { cpuMicrosOf, startProgram } from './traffic/servers.js';

/** Each shape is so many logs, of so many records a second. */
const PLANS = {
  quick: { rounds: 1, seconds: 2, shapes: [[10, 100]] },
  full: {
    rounds: 3,
    seconds: 15,
    shapes: [
      [40, 100],
      [4, 1000],
    ],
  },
} as const;
const TICKS_PER_SECOND = 10;

interface Writer {
  readonly log: Log<Decision>;
  readonly replica: Replica;
}

/** Only a gateway's log and its way to NATS. Its key is in the console's keys folder, which enrols it. */
async function startWriter(stage: Stage, writer: string, servers: string[]): Promise<Writer> {
  const claim = await claimLog({
    dataDir: mkdtempSync(join(stage.folder, 'replica-')),
    keysDir: join(stage.folder, 'keys'),
    writer,
    durability: 'written',
    segmentBytes: 64 * 2 ** 20,
    logger: createLogger(writer, 'error'),
  });
  const replica = await Replica.prepare({ servers, prefix: 'custos' }, claim, undefined);
  const log = await resumeLog<Decision>(claim);
  stage.atEnd(() => log.close().then(() => replica.close()));
  replica.start(log);
  return { log, replica };
}

async function copy(stage: Stage, logs: number, rate: number, seconds: number): Promise<Values> {
  const [port, file, entries] = [await freePort(), join(stage.folder, 'custos.json'), someDecisions()];
  const servers = [`nats://127.0.0.1:${port}`];
  const server = ['nats-server', '-js', '-a', '127.0.0.1', '-p', String(port), '-sd', stage.folder];
  const nats = startProgram(stage, 'load', server, 'ignore');
  writeFileSync(file, JSON.stringify({ logLevel: 'error', console: { listen: 0 }, queue: { nats: servers } }));
  const desk = startChild('console', file);
  stage.atEnd(desk.stop);
  await desk.ready;
  const writers: Writer[] = [];
  for (let n = 0; n < logs; n++) writers.push(await startWriter(stage, `gateway-${n}`, servers));
  const confirmed = (): Promise<boolean> =>
    waitFor('the copies', async () => writers.every(({ replica }) => replica.backlog.count === 0), 120_000);
  const write = async (forSeconds: number): Promise<void> => {
    const began = performance.now();
    for (let tick = 1; tick <= forSeconds * TICKS_PER_SECOND; tick++) {
      await Promise.all(writers.map(({ log }) => appendMany(log, entries, rate / TICKS_PER_SECOND)));
      await delay(began + (tick * 1000) / TICKS_PER_SECOND - performance.now());
    }
  };
  const counts = (): number[] => [
    cpuMicrosOf(desk.process),
    cpuMicrosOf(nats),
    writers.reduce((sum, { replica }) => sum + (replica.link.wire?.nats.stats().outBytes ?? 0), 0),
  ];

  // The console is as far behind with witnessing and indexing at the first reading as at the second.
  await write(Math.min(seconds, 5));
  const before = counts();
  await write(seconds);
  const [consoleMicros, natsMicros, bytes] = counts().map(
    (count, at) => (count - (before[at] as number)) / (logs * rate * seconds),
  );
  const stopped = performance.now();
  await confirmed();
  return { consoleMicros, natsMicros, bytes, behindSeconds: (performance.now() - stopped) / 1000 };
}

async function measure({ form, stage, interleave }: Run): Promise<void> {
  const { rounds, seconds, shapes } = PLANS[form];
  const arms = shapes.map(([logs, rate]) => [
    `${logs} of ${rate} a second`,
    (): Promise<Values> => {
      const own = new Stage();
      stage.atEnd(() => own.clear());
      return copy(own, logs, rate, seconds).finally(() => own.clear());
    },
  ]);
  await interleave('copy', rounds, Object.fromEntries(arms));
}

export const fleet: Benchmark = {
  title: "What a replica's record costs the console and NATS",
  lacks: () => (process.platform !== 'linux' ? 'Linux' : findProgram('nats-server') ? undefined : 'nats-server'),
  measure,
  report(attempts) {
    const rows = attempts.arms().map((arm) => {
      const median = (key: string, digits: number): string => show(attempts.of('copy', arm).median(key), digits);
      return [arm, median('consoleMicros', 0), median('natsMicros', 1), median('bytes', 0), median('behindSeconds', 1)];
    });
    return [
      table(
        ['Logs', 'Console, µs a record', 'NATS, µs a record', 'Bytes sent a record', 'Last record confirmed after, s'],
        rows,
      ),
    ];
  },
};
