import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startChild } from '../core/child.js';
import type { Stage } from '../rehearsal/stage.js';
import { readStatus } from '../worker/host/processes.js';
import type { Attempts } from './attempts.js';
import type { Benchmark, Finding, Run, Values } from './benchmark.js';
import { atMost, show, showNumber, table } from './findings.js';
import { POLICIES } from './traffic/gateways.js';
import { replyOf } from './traffic/load.js';

/** Even the shortest has a closed segment, whose compression takes memory of its own. */
const FORMS = { quick: { sizes: [200_000, 600_000], rounds: 3 }, full: { sizes: [1e6, 1e7], rounds: 9 } };
/** What counts as flat. */
const FLAT = 1.15;

async function write(stage: Stage, folder: string, size: number): Promise<Values> {
  const child = fork(new URL('./long-log-writer.js', import.meta.url), [folder, String(size)]);
  const exited = once(child, 'exit');
  stage.atEnd(() => child.kill() && exited);
  const memory = await replyOf<number>(child);
  await exited;
  return { memory };
}

async function start(stage: Stage, file: string, size: number): Promise<Values> {
  const began = performance.now();
  const gateway = startChild('gateway', file);
  stage.atEnd(gateway.stop);
  try {
    const reply = await fetch((await gateway.ready).proxy as string);
    const ms = performance.now() - began;
    await reply.text();
    const seq = Number(reply.headers.get('custos-decision')?.replace('gateway-', ''));
    if (!(seq > size)) throw new Error(`the gateway went on from record ${seq}, not from beyond ${size}`);
    return { ms, memory: Number.parseInt(readStatus(gateway.process.pid as number, 'VmHWM') ?? '', 10) / 1024 };
  } finally {
    await gateway.stop();
  }
}

async function measure(run: Run): Promise<void> {
  const { stage } = run;
  const { sizes, rounds } = FORMS[run.form];
  const starts: Record<string, () => Promise<Values>> = {};
  for (const size of sizes) {
    const folder = mkdtempSync(join(stage.folder, 'log-'));
    const file = join(folder, 'custos.json');
    const routes = [{ path: '/*', upstream: 'http://127.0.0.1:9' }];
    writeFileSync(file, JSON.stringify({ logLevel: 'error', gateway: { listen: 0 }, policy: POLICIES.Casbin, routes }));
    await run.attempt('write', showNumber(size), 0, () => write(stage, folder, size));
    starts[showNumber(size)] = () => start(stage, file, size);
  }
  await run.interleave('start', rounds, starts);
}

function report(attempts: Attempts): Finding[] {
  const arms = attempts.of('write').arms();
  const [short = '', long = ''] = arms;
  const measures = [
    ['Time to the first reply', 'ms', 'start', 'ms'],
    ["The gateway's peak memory", 'MiB', 'start', 'memory'],
    ['Peak memory while writing them', 'MiB', 'write', 'memory'],
  ] as const;
  return [
    table(
      ['Records', ...measures.map(([what, unit]) => `${what}, ${unit}`)],
      arms.map((arm) => [arm, ...measures.map(([, , series, key]) => show(attempts.of(series, arm).median(key)))]),
    ),
    ...measures.map(([what, , series, key]) =>
      atMost(
        `${what}, at ${long} records against ${short}`,
        attempts.of(series, long).ratio(attempts.of(series, short), key),
        FLAT,
      ),
    ),
  ];
}

export const longLog: Benchmark = {
  title: 'A long log',
  lacks: () => (process.platform === 'linux' ? undefined : 'Linux'),
  measure,
  report,
};
