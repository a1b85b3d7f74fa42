import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { findProgram } from '../../core/programs.js';
import { isRoot } from '../../core/users.js';
import { freePort, type Stage, waitFor } from '../../rehearsal/stage.js';

const CORES = availableParallelism();

/** The system under test has the first core. The load and the upstream share the rest. */
export type Side = 'subject' | 'load';

/** A command line that keeps to its side's cores, where that can be done. */
export function onCores(side: Side, command: readonly string[]): [string, string[]] {
  const pinned = CORES > 1 && findProgram('taskset');
  const [program, ...args] = pinned ? [pinned, '-c', side === 'subject' ? '0' : `1-${CORES - 1}`, ...command] : command;
  return [program as string, args];
}

export function startProgram(stage: Stage, side: Side, command: readonly string[], stdio: StdioOptions): ChildProcess {
  const child = spawn(...onCores(side, command), { stdio });
  const exited = once(child, 'exit').catch(() => {});
  stage.atEnd(() => child.kill() && exited);
  return child;
}

export async function answering(url: string): Promise<string> {
  await waitFor(url, () =>
    fetch(url).then(
      (reply) => reply.text().then(() => true),
      () => false,
    ),
  );
  return url;
}

/** The processor time of all of a process's threads, in microseconds. Linux only. */
export function cpuMicrosOf({ pid }: ChildProcess): number {
  const nanos = readdirSync(`/proc/${pid}/task`).map((thread) =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10),
  );
  return nanos.reduce((sum, each) => sum + each, 0) / 1000;
}

/** One nginx process, with `http` as the body of its http block. */
export function startNginx(stage: Stage, side: Side, name: string, http: string): ChildProcess {
  const prefix = join(stage.folder, name);
  mkdirSync(prefix);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`);
  writeFileSync(
    join(prefix, 'nginx.conf'),
    `${isRoot() ? 'user root;' : ''} daemon off; master_process off; pid nginx.pid;
events { worker_connections 4096; }
http { access_log off; keepalive_requests 100000000; ${temporary.join(' ')}
${http}
}`,
  );
  const command = [findProgram('nginx') as string, '-p', prefix, '-c', 'nginx.conf', '-e', 'error.log'];
  return startProgram(stage, side, command, 'ignore');
}

/** Answers "ok" to everything. nginx leaves the load most of their core; without it, Node serves. */
export async function startUpstream(stage: Stage): Promise<string> {
  const port = await freePort();
  const script = `require('http').createServer((_, reply) => reply.end('ok')).listen(${port}, '127.0.0.1')`;
  if (findProgram('nginx'))
    startNginx(
      stage,
      'load',
      'upstream',
      `server { listen 127.0.0.1:${port}; keepalive_timeout 300s 300; return 200 ok; }`,
    );
  else startProgram(stage, 'load', [process.execPath, '-e', script], 'ignore');
  return answering(`http://127.0.0.1:${port}`);
}
