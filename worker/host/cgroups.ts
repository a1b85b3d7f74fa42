import { accessSync, constants, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { codeOf, unlessMissing } from '../../core/errors.js';
import type { Cgroup } from '../../recorder/entries/worker.js';
import { type Mount, mountsOf } from './mounts.js';
import { readProc } from './processes.js';

const FREEZER_FILE = { 1: 'freezer.state', 2: 'cgroup.freeze' } as const;

/** A cgroup that is being removed answers ENODEV. */
function unlessRemoved<T>(use: () => T): T | undefined {
  try {
    return unlessMissing(use);
  } catch (error) {
    if (codeOf(error) === 'ENODEV') return undefined;
    throw error;
  }
}

const read = (folder: string, file: string): string | undefined =>
  unlessRemoved(() => readFileSync(join(folder, file), 'utf8'));
const write = (folder: string, file: string, value: string): void =>
  unlessRemoved(() => writeFileSync(join(folder, file), value, { flag: 'r+' }));

function inodeOf(path: string): string | undefined {
  return statSync(path, { bigint: true, throwIfNoEntry: false })?.ino.toString();
}

/** The cgroup at a path, if it has a freezer. The root of a hierarchy has none, which keeps the host safe. */
export function cgroupAt(path: string): Cgroup | undefined {
  const version = ([1, 2] as const).find((each) => existsSync(join(path, FREEZER_FILE[each])));
  const inode = version && inodeOf(path);
  return version && inode ? { version, path, inode } : undefined;
}

let hierarchies: Mount[] | undefined;

/** Where the v1 freezer and the v2 tree are mounted. */
export function freezerMounts(): Mount[] {
  hierarchies ??= mountsOf(process.pid).filter(
    ({ type, options }) => type === 'cgroup2' || (type === 'cgroup' && options.includes('freezer')),
  );
  return hierarchies;
}

/** The freezable cgroups that a process is in: at most one of each version. */
export function cgroupsOf(pid: number): Cgroup[] {
  return (readProc(pid, 'cgroup') ?? '').split('\n').flatMap((line) => {
    const [, controllers, path = ''] = /^\d+:([^:]*):(.*)$/.exec(line) ?? [];
    const type = controllers === '' ? 'cgroup2' : controllers?.split(',').includes('freezer') ? 'cgroup' : undefined;
    const mount = freezerMounts().find((each) => each.type === type && !relative(each.root, path).startsWith('..'));
    return (mount && !path.includes('/..') && cgroupAt(join(mount.point, relative(mount.root, path)))) || [];
  });
}

export function mayFreeze({ version, path }: Cgroup): boolean {
  try {
    accessSync(join(path, FREEZER_FILE[version]), constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

export function stillExists({ path, inode }: Cgroup): boolean {
  return inodeOf(path) === inode;
}

function withChildren(path: string): string[] {
  const children = (unlessRemoved(() => readdirSync(path, { withFileTypes: true })) ?? []).filter((entry) =>
    entry.isDirectory(),
  );
  return [path, ...children.flatMap(({ name }) => withChildren(join(path, name)))];
}

/** The processes of a cgroup and of all below it. One outside our pid namespace shows as 0. */
export function pidsIn({ path }: Cgroup): number[] {
  const pids = withChildren(path).flatMap((folder) => {
    try {
      return (read(folder, 'cgroup.procs') ?? '').split('\n').filter(Boolean).map(Number);
    } catch (error) {
      // A threaded cgroup has no processes of its own.
      if (codeOf(error) === 'EOPNOTSUPP' || codeOf(error) === 'ENOTSUP') return [];
      throw error;
    }
  });
  return [...new Set(pids)];
}

export function setFrozen({ version, path }: Cgroup, frozen: boolean): void {
  write(path, FREEZER_FILE[version], version === 1 ? (frozen ? 'FROZEN' : 'THAWED') : frozen ? '1' : '0');
}

/** Whether every task has stopped, not merely been asked to. */
export function isFrozen({ version, path }: Cgroup): boolean {
  return version === 1
    ? read(path, 'freezer.state') === 'FROZEN\n'
    : /^frozen 1$/m.test(read(path, 'cgroup.events') ?? '');
}

/** Whether this very cgroup has been asked to freeze. */
export function isFreezing({ version, path }: Cgroup): boolean {
  return read(path, version === 1 ? 'freezer.self_freezing' : 'cgroup.freeze') === '1\n';
}

/** On v1 a frozen process outlives SIGKILL, and a workload may have frozen a cgroup below its own. */
export function thawTree(cgroup: Cgroup): void {
  for (const path of withChildren(cgroup.path).reverse()) setFrozen({ ...cgroup, path }, false);
}

/** Kills all of a v2 cgroup in one step, forks under way included. Kernels before 5.14 lack the file. */
export function killTree({ version, path }: Cgroup): void {
  try {
    if (version === 2) write(path, 'cgroup.kill', '1');
  } catch {
    // Each process is also signalled by its pid.
  }
}
