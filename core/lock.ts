import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { constants as os } from 'node:os';
import { codeOf } from './errors.js';
import { errno, libc } from './libc.js';

const flock = libc<[fd: number, operation: number]>('int flock(int, int)');
const LOCK_EXCLUSIVE_NOW = 2 | 4;
const WINDOWS_EXCLUSIVE = 0x10000000;

export interface Lock {
  release(): void;
}

/**
 * Takes the exclusive lock on `path`, or gives undefined if it is taken. The kernel drops it when its
 * holder dies, so it is never stale, and it holds between containers that share the folder.
 */
export function tryLock(path: string): Lock | undefined {
  const fd = openLocked(path);
  if (fd === undefined) return undefined;
  try {
    ftruncateSync(fd);
    writeSync(fd, `${process.pid}\n`);
  } catch {
    // The pid only improves a message; a full disk must not cost the lock.
  }
  let held = true;
  return {
    release() {
      if (held) closeSync(fd);
      held = false;
    },
  };
}

function openLocked(path: string): number | undefined {
  const flags = constants.O_RDWR | constants.O_CREAT;
  if (process.platform === 'win32') {
    try {
      return openSync(path, flags | WINDOWS_EXCLUSIVE);
    } catch (error) {
      if (codeOf(error) === 'EBUSY') return undefined;
      throw error;
    }
  }
  const fd = openSync(path, flags | constants.O_NOFOLLOW, 0o600);
  if (flock(fd, LOCK_EXCLUSIVE_NOW) === 0) return fd;
  const failure = errno();
  closeSync(fd);
  if (failure === os.errno.EWOULDBLOCK) return undefined;
  throw new Error(`${path}: this file system cannot lock files (errno ${failure})`);
}

/** Who holds a lock, for messages. */
export function lockHolder(path: string): string {
  try {
    const pid = Number.parseInt(readFileSync(path, 'utf8'), 10);
    return pid ? `process ${pid}` : 'another process';
  } catch {
    return 'another process';
  }
}
