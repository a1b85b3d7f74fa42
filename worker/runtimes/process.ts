import { closeSync, constants, existsSync, fstatSync, lstatSync, openSync, readSync } from 'node:fs';
import type { WorkloadOf } from '../../core/config/worker.js';
import { codeOf, messageOf } from '../../core/errors.js';
import { decodeText } from '../../core/text.js';
import { lookUpUser } from '../../core/users.js';
import { cgroupAt, pidsIn } from '../host/cgroups.js';
import { identify, readStatus, startedAt } from '../host/processes.js';
import { absent, type Found, failed, refuse } from './target.js';

const MAX_PID_FILE_BYTES = 256;
/** File times and start times come from two coarse clocks. */
const CLOCK_SLACK_MS = 1000;

const uids = new Map<string, number>();

/** Remembered, since looking a name up starts a program, and the attacker runs meanwhile. */
export function uidOf(user: string): number {
  if (!uids.has(user)) uids.set(user, lookUpUser(user).uid);
  return uids.get(user) as number;
}

export function findProcess({ pidFile, cgroup, user }: WorkloadOf<'process'>): Found {
  const expected = user === undefined ? undefined : uidOf(user);
  return pidFile === undefined ? inCgroup(cgroup as string, expected) : fromPidFile(pidFile, expected);
}

function checkOwner(pid: number, expected: number, why: string): void {
  const uid = Number.parseInt(readStatus(pid, 'Uid') ?? '', 10);
  if (uid !== expected) throw refuse(`process ${pid} belongs to user ${uid}, not to user ${expected}, ${why}`);
}

/** The workload can write its own pid file, so the file may name only a process that its user could signal anyway. */
function fromPidFile(path: string, expected: number | undefined): Found {
  const { pid, owner, written } = readPidFile(path);
  const found = identify(pid);
  if (!found) throw absent(`process ${pid}, of ${path}, is not running`);
  if (readStatus(pid, 'Tgid') !== String(pid)) throw refuse(`${path} names a thread, not a process`);
  checkOwner(
    pid,
    expected ?? owner,
    expected === undefined ? `who owns ${path}: set "user" if that is right` : 'the workload\'s "user"',
  );
  if (startedAt(found) > written + CLOCK_SLACK_MS)
    throw absent(`process ${pid} started after ${path} was written, so the file is stale`);
  return { id: String(pid), ...found };
}

function readPidFile(path: string): { pid: number; owner: number; written: number } {
  let fd: number;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    throw (codeOf(error) === 'ENOENT' ? absent : failed)(
      `the pid file cannot be read (${messageOf(error)}): start the workload, or check "pidFile"`,
    );
  }
  try {
    const stat = fstatSync(fd);
    // A link would lend another file's owner to whoever made it.
    if (!stat.isFile() || stat.nlink > 1 || lstatSync(path).ino !== stat.ino)
      throw refuse(`${path} is a link or not a regular file: name the pid file itself`);
    const content = Buffer.alloc(MAX_PID_FILE_BYTES);
    const pid = /^\s*([1-9]\d{0,8})[ \t]*(\n|$)/.exec(
      decodeText(content.subarray(0, readSync(fd, content)), path),
    )?.[1];
    if (pid === undefined) throw failed(`${path} does not begin with a pid`);
    return { pid: Number(pid), owner: stat.uid, written: stat.mtimeMs };
  } finally {
    closeSync(fd);
  }
}

/** The oldest process stands for the cgroup. */
function inCgroup(path: string, expected: number | undefined): Found {
  const cgroup = cgroupAt(path);
  if (!cgroup) {
    const exists = existsSync(path);
    const problem = exists ? 'is the root of its hierarchy, or has no freezer' : 'does not exist';
    throw (exists ? refuse : absent)(
      `the cgroup ${path} ${problem}: name the workload's own folder in the v2 tree or under the v1 freezer`,
    );
  }
  const [main] = pidsIn(cgroup)
    .flatMap((pid) => identify(pid) ?? [])
    .sort((a, b) => a.start - b.start || a.pid - b.pid);
  if (!main) throw absent(`the cgroup ${path} has no running process`);
  if (expected !== undefined) checkOwner(main.pid, expected, 'the workload\'s "user"');
  return { id: String(main.pid), ...main, cgroups: [cgroup] };
}
