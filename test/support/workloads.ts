import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startContainer } from '../../rehearsal/container.js';
import { cgroupAt, freezerMounts, pidsIn, thawTree } from '../../worker/host/cgroups.js';
import { identify, isRunning, readStat, signal } from '../../worker/host/processes.js';
import { spawnPlain } from './custos.js';
import { send } from './http.js';
import { scratch, until, writeFiles } from './scratch.js';

export const VICTIM = join(import.meta.dirname, 'victim.mjs');
export const uniqueName = () => `custos-test-${randomBytes(4).toString('hex')}`;

/** A way to give orders to a victim whose shared folder this is, once it is up. */
export async function reach(shared, findPid) {
  const order = async (name, body = '') =>
    (
      await send('http://victim', `/${name}`, {
        socketPath: join(shared, 'orders.sock'),
        method: 'POST',
        body: String(body),
      })
    ).json();
  await until('the victim to start', () => order('pid').catch(() => false));
  const main = identify(await findPid());
  return {
    shared,
    order,
    pid: main.pid,
    isAlive: () => isRunning(main),
    died: () => until('the victim to die', () => !isRunning(main)),
    lastTick: () => Number(readFileSync(join(shared, 'tick'), 'utf8')),
    /** Gives it a random secret and an established connection. */
    async plant() {
      const secret = `secret-${randomBytes(16).toString('hex')}`;
      return { secret, port: await order('secret', secret) };
    },
  };
}

/** A cgroup of the given version that goes away after the test, or undefined where the host has no such hierarchy. */
export function makeCgroup(t, version) {
  const mount = freezerMounts().find(({ type }) => type === (version === 1 ? 'cgroup' : 'cgroup2'));
  if (!mount) return undefined;
  const path = join(mount.point, uniqueName());
  mkdirSync(path);
  const remove = (folder) => {
    for (const entry of readdirSync(folder, { withFileTypes: true }))
      if (entry.isDirectory()) remove(join(folder, entry.name));
    rmdirSync(folder);
  };
  t.teardown(async () => {
    const cgroup = cgroupAt(path);
    await until('the cgroup to empty', () => {
      for (const pid of pidsIn(cgroup)) signal(pid, 'SIGKILL');
      thawTree(cgroup);
      return pidsIn(cgroup).length === 0;
    });
    remove(path);
  });
  return path;
}

/** The cgroup versions that this host has a freezer for. */
export const cgroupVersions = () =>
  process.platform === 'linux' ? [...new Set(freezerMounts().map(({ type }) => (type === 'cgroup' ? 1 : 2)))] : [];

/** Any program as a `process` workload, in `cgroup` if one is given. */
export function startProgram(t, command, args, { cgroup, ...options } = {}) {
  const pidFile = join(scratch(t), 'pid');
  const enter = cgroup ? `echo $$ > ${cgroup}/cgroup.procs; ` : '';
  const child = spawnPlain('sh', ['-c', `${enter}exec "$@"`, 'sh', command, ...args], {
    stdio: 'ignore',
    detached: true,
    ...options,
  });
  const exited = once(child, 'exit');
  writeFileSync(pidFile, `${child.pid}\n`);
  t.teardown(() => {
    signal(-child.pid, 'SIGKILL');
    if (cgroup) thawTree(cgroupAt(cgroup));
    return exited;
  });
  return { child, exited, workload: { runtime: 'process', pidFile } };
}

export async function processVictim(t, options = {}) {
  const shared = options.shared ?? scratch(t);
  const program = startProgram(t, process.execPath, [VICTIM, shared], options);
  return { ...program, ...(await reach(shared, () => program.child.pid)) };
}

/** A victim in a runc container with a network of its own and an overlay root, like an engine's. */
export async function runcVictim(
  t,
  { id = uniqueName(), root, annotations, network, overlay = true, args = ['/node', '/victim.mjs', '/shared'] } = {},
) {
  const bundle = scratch(t, { 'lower/etc/motd': 'hello', 'lower/etc/old/a': 'a', 'lower/tmp/.keep': '' });
  const [shared, rootfs, stateRoot] = [scratch(t), join(bundle, 'rootfs'), root ?? join(bundle, 'state')];
  writeFiles(bundle, { 'upper/.keep': '', 'work/.keep': '', 'rootfs/tmp/.keep': '' });
  copyFileSync(VICTIM, join(overlay ? join(bundle, 'lower') : rootfs, 'victim.mjs'));
  if (overlay) {
    execFileSync('mount', [
      '-t',
      'overlay',
      'overlay',
      '-o',
      `lowerdir=${bundle}/lower,upperdir=${bundle}/upper,workdir=${bundle}/work`,
      rootfs,
    ]);
    t.teardown(() => execFileSync('umount', ['--lazy', rootfs]));
  }
  const adjust = (spec) => {
    spec.annotations = annotations;
    spec.linux.namespaces.push({ type: 'network', path: network });
    spec.mounts.push(
      { source: shared, destination: '/shared', type: 'bind', options: ['bind', 'rw', 'rprivate'] },
      { destination: '/dev/shm', type: 'tmpfs', source: 'shm' },
    );
  };
  const runc = (...words) => spawnSync('runc', ['--root', stateRoot, ...words], { encoding: 'utf8' });
  const start = async () => {
    const remove = startContainer({ id, bundle, root: stateRoot, args, adjust });
    t.teardown(remove);
    return { remove, ...(await reach(shared, () => JSON.parse(runc('state', id).stdout).pid)) };
  };
  return {
    ...(await start()),
    id,
    bundle,
    runc,
    start,
    root: stateRoot,
    workload: { runtime: 'runc', container: id, root: stateRoot },
  };
}

/** A network namespace that outlives its containers, as a pod's does. */
export async function makeNetwork(t) {
  const script = 'ip link set lo up && echo up && exec sleep 600';
  const { child } = startProgram(t, 'unshare', ['--net', 'sh', '-c', script], { stdio: ['ignore', 'pipe', 'inherit'] });
  await once(child.stdout, 'data');
  return `/proc/${child.pid}/ns/net`;
}

/** Compiles a C program for one test. */
export function compile(t, source, folder = scratch(t)) {
  execFileSync('gcc', ['-x', 'c', '-g', '-pthread', '-o', join(folder, 'program'), '-'], { input: source });
  return join(folder, 'program');
}

/** Whether any freezer holds the process. */
export function isFrozen(pid) {
  const paths = readFileSync(`/proc/${pid}/cgroup`, 'utf8').matchAll(/^\d+:(freezer|):(.*)$/gm);
  return [...paths].some(([, v1, path]) => {
    const mount = freezerMounts().find(({ type }) => type === (v1 ? 'cgroup' : 'cgroup2'));
    const file = join(mount?.point ?? '', path, v1 ? 'freezer.state' : 'cgroup.freeze');
    return existsSync(file) && /FROZEN|FREEZING|1/.test(readFileSync(file, 'utf8'));
  });
}

/** Mounts a file system of this size on a folder, for the length of a test. */
export function smallDisk(t, folder, size) {
  mkdirSync(folder, { recursive: true });
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'tmpfs', folder]);
  t.teardown(() => execFileSync('umount', ['--lazy', folder]));
  const filler = join(folder, 'filler');
  return {
    fill: () => spawnSync('dd', ['if=/dev/zero', `of=${filler}`, 'bs=4096']),
    free: () => execFileSync('rm', [filler]),
  };
}

/** An id like those that engines make up. */
export const generatedId = () => randomBytes(32).toString('hex');

/** Runs a program in a network namespace. */
export const inNetwork = (network, ...words) =>
  execFileSync('nsenter', [`--net=${network}`, ...words], { encoding: 'utf8' });

/** Two networks with a cable between them: `near` is 10.77.0.1 on `wire`, and `far` is 10.77.0.2 and fd77::2. */
export async function makeLink(t) {
  const [near, far] = [await makeNetwork(t), await makeNetwork(t)];
  inNetwork(near, 'ip', 'link', 'add', 'wire', 'type', 'veth', 'peer', 'name', 'eth0', 'netns', far.split('/')[2]);
  inNetwork(near, 'sh', '-c', 'ip address add 10.77.0.1/24 dev wire && ip link set wire up');
  inNetwork(
    far,
    'sh',
    '-c',
    'ip address add 10.77.0.2/24 dev eth0 && ip address add fd77::2/64 dev eth0 nodad && ip link set eth0 up',
  );
  return { near, far };
}

/** A victim as a process in a network namespace. */
export async function victimIn(t, network) {
  const shared = scratch(t);
  const program = startProgram(t, 'nsenter', [`--net=${network}`, process.execPath, VICTIM, shared]);
  return { ...program, ...(await reach(shared, () => program.child.pid)) };
}

/** The lightest of workloads, perhaps in a network namespace. */
export async function sleeper(t, network?) {
  const program = startProgram(t, network ? 'nsenter' : 'env', [
    ...(network ? [`--net=${network}`] : []),
    'sleep',
    '600',
  ]);
  const stat = () => readStat(program.child.pid);
  await until('it to sleep', () => stat()?.name === 'sleep' && stat().state === 'S');
  return { ...program, state: () => stat()?.state };
}
