import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { formatTime, monotonic, now, within } from '../../core/clock.js';
import { unlessMissing } from '../../core/errors.js';
import { findProgram } from '../../core/programs.js';
import { packageFile } from '../../core/version.js';
import type { Container } from '../../recorder/entries/worker.js';
import { freeze } from '../host/hold.js';
import { identify, readStatus, signal, startedAt } from '../host/processes.js';
import type { Haul, Scene } from './collector.js';

/** CRIU gets this share of what is left of the window. The rest is for the embedded reader, which is the faster. */
export const CRIU_SHARE = 0.6;
const VERSION_TIMEOUT_MS = 5000;
const FLAGS = ['--leave-running', '--tcp-established', '--ext-unix-sk', '--file-locks'];

let versions: Promise<string> | undefined;

/** Asked once, ahead of need, so that no hold waits for it. */
export function toolVersions(): Promise<string> {
  const versionOf = async (name: string): Promise<string> => {
    const said = await promisify(execFile)(findProgram(name) ?? name, ['--version'], {
      timeout: VERSION_TIMEOUT_MS,
      killSignal: 'SIGKILL',
    }).catch(() => undefined);
    return `${name} ${/\d[\w.+~-]*/.exec(said?.stdout ?? '')?.[0] ?? 'of unknown version'}`;
  };
  versions ??= Promise.all(['criu', 'runc'].map(versionOf)).then((both) => both.join(', '));
  return versions;
}

/**
 * `checkpoint.tar`, laid out as container engines and checkpointctl expect. If CRIU fails or outlasts
 * its share, this throws its reason, with nothing of it left and the workload frozen.
 */
export async function writeCheckpoint(scene: Scene, haul: Haul): Promise<void> {
  const { target, staging, members } = scene;
  const container = target.container as Container;
  const anonymous = (pid: number): number => Number.parseInt(readStatus(pid, 'RssAnon') ?? '0', 10) * 1024;
  staging.checkRoom(members.reduce((sum, { pid }) => sum + anonymous(pid), 0));
  const folder = staging.reserve('checkpoint');
  mkdirSync(folder, { mode: 0o700 });
  try {
    const spec = readSpec(container);
    describe(folder, scene, container, spec);
    const args = [
      '--root',
      container.runcRoot as string,
      'checkpoint',
      '--image-path',
      join(folder, 'checkpoint'),
      '--work-path',
      folder,
      ...FLAGS,
      target.id,
    ];
    await run(scene, args, folder, environmentFor(spec));
    haul.tool = (await within(0, toolVersions())) ?? 'criu, runc';
  } catch (error) {
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
    throw error;
  }
}

interface Spec {
  readonly annotations?: Record<string, string>;
  readonly linux?: { readonly namespaces?: readonly { readonly type: string; readonly path?: string }[] };
}

function readSpec({ bundle }: Container): Spec {
  return (bundle && unlessMissing(() => JSON.parse(readFileSync(join(bundle, 'config.json'), 'utf8')))) || {};
}

/**
 * CRIU locks the network with firewall rules, which stay if it is killed. That is harmless only in a
 * namespace that ends with the container. In a pod's or the host's, it must do without the lock.
 */
function environmentFor({ linux }: Spec): NodeJS.ProcessEnv {
  const endsWithIt = linux?.namespaces?.some(({ type, path }) => type === 'network' && !path);
  return endsWithIt
    ? process.env
    : { ...process.env, CRIU_CONFIG_FILE: packageFile('worker/collectors/criu-no-lock.conf') };
}

function describe(folder: string, { target }: Scene, { name, image }: Container, spec: Spec): void {
  const times = { createdTime: formatTime(startedAt(target.main)), checkpointedTime: formatTime(now()) };
  writeFileSync(
    join(folder, 'config.dump'),
    JSON.stringify({ id: target.id, name, rootfsImageName: image, runtime: 'runc', ...times }),
  );
  // checkpointctl takes the name from this annotation.
  writeFileSync(
    join(folder, 'spec.dump'),
    JSON.stringify({ ...spec, annotations: { 'io.kubernetes.cri.container-name': name, ...spec.annotations } }),
  );
}

async function run(scene: Scene, args: string[], folder: string, env: NodeJS.ProcessEnv): Promise<void> {
  const child: ChildProcess = spawn(findProgram('runc') as string, args, {
    env,
    detached: true,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let said = '';
  child.stderr?.on('data', (chunk: Buffer) => {
    said = (said + chunk).slice(-1000);
  });
  const exited = once(child, 'exit');
  const signalGroup = (name: NodeJS.Signals): void => void (child.pid && signal(-child.pid, name));
  const onRelease = (): void => signalGroup('SIGKILL');
  scene.watchTool(child.pid === undefined ? undefined : identify(child.pid));
  scene.abort.addEventListener('abort', onRelease);
  const limit = Math.round((scene.deadline - monotonic()) * CRIU_SHARE);
  try {
    const [code] = (await within(limit, exited)) ?? [];
    scene.abort.throwIfAborted();
    // CRIU thaws the cgroup while it holds the tasks by ptrace, and they run the moment that it dies.
    if (code !== 0) signalGroup('SIGSTOP');
    await freeze(scene.target, scene.abort);
    if (code === 0) return;
    signalGroup('SIGKILL');
    await within(100, exited);
    throw new Error(code === undefined ? `it had not finished after ${limit} ms` : reasonIn(folder, said));
  } finally {
    scene.abort.removeEventListener('abort', onRelease);
    scene.watchTool(undefined);
  }
}

/** CRIU's first errors, less those after which it carries on: raising its file limit, and probing for a tun device. */
export function reasonIn(folder: string, runcSaid: string): string {
  const log = unlessMissing(() => readFileSync(join(folder, 'dump.log'), 'utf8')) ?? '';
  const errors = [...log.matchAll(/Error \([^)]*\): (.*)/g)]
    .map((match) => match[1] as string)
    .filter((line) => !/RLIMIT_NOFILE|Unable to create tun/i.test(line));
  return errors.slice(0, 2).join('; ') || runcSaid.trim().replace(/\s+/g, ' ') || 'runc gave no reason';
}
