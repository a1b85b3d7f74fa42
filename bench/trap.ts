import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import autocannon from 'autocannon';
import { startChild } from '../core/child.js';
import { containersLack, freePort } from '../rehearsal/stage.js';
import { readStatus } from '../worker/host/processes.js';
import type { Benchmark, Run, Values } from './benchmark.js';
import { show, table } from './findings.js';

const ROUNDS = { quick: 1, full: 7 };
const SECONDS = { quick: 1, full: 2 };

const SERVER = `process.on('SIGUSR2', () => {});
require('http').createServer((request, response) => {
  if (request.url === '/signal') process.kill(process.pid, 'SIGUSR2');
  if (request.url === '/process') require('child_process').spawnSync('true');
  response.end('ok');
}).listen(process.argv[1], '127.0.0.1', () => console.log('up'));`;

const LOADS = {
  'Plain requests': '/',
  'A signal for each request': '/signal',
  'A new process for each request': '/process',
};

/** The same server is trapped and let go in turn. */
async function measure({ form, stage, interleave }: Run): Promise<void> {
  const port = await freePort();
  const server = spawn(process.execPath, ['-e', SERVER, String(port)], { stdio: ['ignore', 'pipe', 'inherit'] });
  stage.atEnd(() => server.kill());
  await once(server.stdout, 'data');
  const file = join(stage.folder, 'trap.json');
  writeFileSync(join(stage.folder, 'server.pid'), String(server.pid));
  writeFileSync(
    file,
    JSON.stringify({
      logLevel: 'error',
      worker: {},
      workloads: { server: { runtime: 'process', pidFile: 'server.pid', trap: true } },
    }),
  );

  for (const [name, path] of Object.entries(LOADS)) {
    const load = async (trap: boolean): Promise<Values> => {
      const worker = trap ? startChild('worker', file) : undefined;
      try {
        await worker?.ready;
        if ((readStatus(server.pid as number, 'TracerPid') !== '0') !== trap)
          throw new Error('the trap is not as this arm needs it');
        const url = `http://127.0.0.1:${port}${path}`;
        const result = await autocannon({ url, connections: 64, duration: SECONDS[form] });
        return { perSecond: result.requests.total / result.duration };
      } finally {
        await worker?.stop();
      }
    };
    if (form === 'full' || path === '/') await load(false);
    await interleave(name, ROUNDS[form], { on: () => load(true), off: () => load(false) });
  }
}

export const trap: Benchmark = {
  title: 'What the exit trap costs a busy server',
  lacks: containersLack,
  measure,
  report: (attempts) => [
    table(
      ['Load', 'Without the trap, requests/s', 'With / without'],
      Object.keys(LOADS).map((name) => {
        const [on, off] = [attempts.of(name, 'on'), attempts.of(name, 'off')];
        return [name, show(off.median('perSecond')), show(on.ratio(off, 'perSecond'), 2)];
      }),
    ),
  ],
};
