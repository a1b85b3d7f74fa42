import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import autocannon from 'autocannon';
import { startChild } from '../core/child.js';
import { freePort, type Stage } from '../rehearsal/stage.js';
import { readStatus } from '../worker/host/processes.js';
import { interleave, printTable, ratios, spread } from './statistics.js';

const ROUNDS = 5;
const SECONDS = 2;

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

/** What `trap: true` costs a busy server. The same server is trapped and let go in turn. */
export async function benchTrap(stage: Stage): Promise<void> {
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

  const rows: string[][] = [];
  for (const [name, path] of Object.entries(LOADS)) {
    const measure = async (trap: boolean): Promise<number> => {
      const worker = trap ? startChild('worker', file) : undefined;
      await worker?.ready;
      if ((readStatus(server.pid as number, 'TracerPid') !== '0') !== trap)
        throw new Error('the trap is not as this arm needs it');
      const result = await autocannon({ url: `http://127.0.0.1:${port}${path}`, connections: 64, duration: SECONDS });
      await worker?.stop();
      return result.requests.total / result.duration;
    };
    await measure(false);
    const { on, off } = await interleave(ROUNDS, { on: () => measure(true), off: () => measure(false) });
    rows.push([name, spread(off, 0), spread(ratios(on, off), 2)]);
  }
  printTable(['Load', 'Without the trap, requests/s', 'With / without'], rows);
}
