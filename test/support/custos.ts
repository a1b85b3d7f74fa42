import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { ROOT } from './needs.js';
import { until } from './scratch.js';

const changed = (path) => statSync(join(ROOT, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** The command as it ships, unless a bare `tsc` has run since it was bundled. */
export const MAIN = join(
  ROOT,
  changed('dist/bin/custos.js') >= changed('dist/.tsbuildinfo') ? 'dist/bin/custos.js' : 'dist/cli/main.js',
);

/** Optimizing Cedar's WebAssembly doubles the cost of a start, and a test's process ends before it pays. */
export const SHORT_LIVED = '--liftoff-only';

const CERTIFICATES = 'NODE_EXTRA_CA_CERTS';
const HOST_CERTIFICATES = process.env[CERTIFICATES];

/** tap puts its loaders into every child's NODE_OPTIONS. Programs under test should run as they do for users. */
export function spawnPlain(command, args, options = {}) {
  // Reading the host's extra certificates triples the cost of Node's own start. Those that a test gives are kept.
  const hostCertificates =
    [command, ...args].includes(process.execPath) && (options.env ?? process.env)[CERTIFICATES] === HOST_CERTIFICATES;
  return spawn(
    'env',
    ['-u', 'NODE_OPTIONS', ...(hostCertificates ? ['-u', CERTIFICATES] : []), command, ...args],
    options,
  );
}

function watch(child) {
  const said = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      said[stream] += text;
    });
  }
  return said;
}

export async function runProgram(command, args, options = {}) {
  const child = spawnPlain(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const said = watch(child);
  const [code] = await once(child, 'close');
  const lines = () =>
    said.stdout
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  return { code, ...said, lines };
}

/** Runs the built command to its end. */
export function custos(args, options = {}) {
  return runProgram(process.execPath, [SHORT_LIVED, MAIN, ...args], options);
}

/** Starts `custos gateway`, `worker`, `guard` or `up`, and waits until `count` processes are ready. */
export async function startCustos(t, command, file, { count = 1, nodeArgs = [], ...options } = {}) {
  const child = spawnPlain(process.execPath, [SHORT_LIVED, ...nodeArgs, MAIN, command, '--json', '-c', file], {
    stdio: ['ignore', 'pipe', 'pipe'],
    ...options,
  });
  const exited = once(child, 'exit').then(([code]) => code);
  const said = watch(child);
  const ready = [];
  createInterface({ input: child.stdout }).on('line', (line) => ready.push(JSON.parse(line)));
  const stop = (signal = 'SIGTERM') => {
    child.kill(signal);
    child.kill('SIGCONT');
    return exited;
  };
  t.teardown(() => stop());
  await until(`custos ${command} to start`, () => {
    if (child.exitCode !== null) throw new Error(`custos ${command} ended: ${said.stderr}`);
    return ready.length >= count;
  });
  return { child, pid: child.pid, exited, said, ready, stop, urls: ready[0].urls, url: ready[0].urls.proxy };
}

/** Options for a worker that signals itself at one of its records, as in "SIGKILL after hold.active". */
export function withFault(fault) {
  return { nodeArgs: ['--import', join(import.meta.dirname, 'fault.mjs')], env: { ...process.env, FAULT: fault } };
}
