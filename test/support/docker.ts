import { execFileSync, spawnSync } from 'node:child_process';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmdirSync,
  symlinkSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { findProgram } from '../../core/programs.js';
import { startDaemon } from './programs.js';
import { scratch, until } from './scratch.js';
import { reach, uniqueName, VICTIM } from './workloads.js';

/** A root file system of this host's node and busybox, as a tar, since no image can be assumed to be at hand. */
export function imageTar(t) {
  const [root, out] = [scratch(t, { 'tmp/.keep': '' }), join(scratch(t), 'image.tar')];
  const node = realpathSync(process.execPath);
  const libraries = execFileSync('ldd', [node], { encoding: 'utf8' }).match(/\/\S+/g);
  for (const [from, to] of [
    [node, 'bin/node'],
    [findProgram('busybox'), 'bin/busybox'],
    [VICTIM, 'victim.mjs'],
    ...libraries.map((path) => [path, path]),
  ]) {
    mkdirSync(dirname(join(root, to)), { recursive: true });
    copyFileSync(from, join(root, to));
  }
  symlinkSync('busybox', join(root, 'bin/sh'));
  execFileSync('tar', ['-C', root, '-cf', out, '.']);
  return out;
}

/** Removes what an engine leaves of its parent cgroup, in every hierarchy. */
export function removeCgroups(name) {
  const remove = (folder) => {
    for (const entry of readdirSync(folder, { withFileTypes: true }))
      if (entry.isDirectory()) remove(join(folder, entry.name));
    rmdirSync(folder);
  };
  for (const hierarchy of ['', ...readdirSync('/sys/fs/cgroup')]) {
    if (existsSync(join('/sys/fs/cgroup', hierarchy, name))) remove(join('/sys/fs/cgroup', hierarchy, name));
  }
}

export function unmountBelow(folder) {
  const points = readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .map((line) => line.split(' ')[4]);
  for (const point of points.filter((each) => each?.startsWith(folder)).reverse())
    spawnSync('umount', ['--lazy', point]);
}

/** A Docker engine of the test's own, in a network namespace of its own, so that the host's firewall is untouched. */
export async function startDocker(t) {
  const folder = scratch(t, { 'daemon.json': {} });
  const [socket, parent] = [join(folder, 'sock'), uniqueName()];
  const args = [
    '--config-file',
    `${folder}/daemon.json`,
    '--data-root',
    `${folder}/data`,
    '--exec-root',
    `${folder}/exec`,
    '--pidfile',
    `${folder}/pid`,
    '-H',
    `unix://${socket}`,
  ];
  const cgroups = ['--cgroup-parent', `/${parent}`, '--exec-opt', 'native.cgroupdriver=cgroupfs'];
  startDaemon(t, 'unshare', ['--net', 'dockerd', ...args, ...cgroups], {
    after() {
      unmountBelow(folder);
      removeCgroups(parent);
    },
  });
  const docker = (...words) =>
    execFileSync('docker', ['-H', `unix://${socket}`, ...words], { encoding: 'utf8', stdio: 'pipe' }).trim();
  await until(
    'Docker to start',
    () => existsSync(socket) && spawnSync('docker', ['-H', `unix://${socket}`, 'version']).status === 0,
  );
  docker('import', imageTar(t), 'victim');
  return { socket, docker, victim: (t, ...flags) => engineVictim(t, docker, socket, flags) };
}

/** A victim in a container of Docker or Podman. */
export async function engineVictim(t, engine, socket, flags) {
  const [name, shared] = [uniqueName(), scratch(t)];
  const id = engine(
    'run',
    '-d',
    '--name',
    name,
    '-e',
    'UV_USE_IO_URING=0',
    '-v',
    `${shared}:/shared`,
    ...flags,
    'victim',
    '/bin/node',
    '/victim.mjs',
    '/shared',
  );
  t.teardown(() => engine('rm', '-f', id));
  const inspect = (field) => engine('inspect', '-f', `{{${field}}}`, id);
  const find = () => reach(shared, () => Number(inspect('.State.Pid')));
  return { ...(await find()), id, name, inspect, find, workload: { runtime: 'docker', container: name, socket } };
}
