import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { spawnPlain } from './custos.js';
import { until } from './scratch.js';

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

export function accepts(port) {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(Boolean(socket.destroy())));
    socket.on('error', () => resolve(false));
  });
}

/** Starts a daemon for the length of a test. `before` and `after` clean up around its end. */
export function startDaemon(t, program, args, { before = () => {}, after = () => {}, env } = {}) {
  const daemon = spawnPlain(program, args, { stdio: 'ignore', env });
  const exited = once(daemon, 'exit');
  t.teardown(async () => {
    before();
    daemon.kill('SIGTERM');
    await exited;
    await after();
  });
}

/** Starts an outside server for the length of a test, and waits until it listens on `port`. */
export async function startServer(t, port, program, args, options = {}) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'], ...options });
  const exited = once(child, 'exit');
  let said = '';
  child.stderr.on('data', (chunk) => {
    said = (said + chunk).slice(-4000);
  });
  const stop = (signal = 'SIGTERM') => {
    child.kill(signal);
    return exited;
  };
  t.teardown(() => stop());
  await until(`${program} to listen`, () => {
    if (child.exitCode !== null) throw new Error(`${program} ended: ${said}`);
    return accepts(port);
  });
  return { stop, child };
}

export async function startOpa(t, ...files) {
  const port = await freePort();
  const server = await startServer(t, port, 'opa', [
    'run',
    '--server',
    '--disable-telemetry',
    `--addr=127.0.0.1:${port}`,
    ...files,
  ]);
  return { ...server, url: `http://127.0.0.1:${port}` };
}
