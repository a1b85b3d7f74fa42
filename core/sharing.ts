// With `gateway.user` or `console.user`, several users work in one data folder, whatever the umask of whoever started them.
import {
  accessSync,
  closeSync,
  constants,
  fchmodSync,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  realpathSync,
  type Stats,
} from 'node:fs';
import { dirname, join } from 'node:path';
import type { Config } from './config/load.js';
import { CustosError, codeOf, unlessMissing } from './errors.js';
import { shellWord } from './programs.js';

const [PASS, LIST, READ] = [0o011, 0o055, 0o044];
const PUBLIC_KEY = /\.(vkey|pub)$/;

/** Each file is made with the mode that it needs, and a strict umask would take away what the other users read it by. */
export function shareNewFiles({ written }: Config): void {
  const { gateway, console } = written as Partial<Record<string, { user?: unknown } | null>>;
  if ((gateway?.user ?? console?.user) !== undefined) process.umask(process.umask(0o022) & 0o022);
}

/** Adds to a mode. Links are left alone, since another user may have planted them. Gives what it changed. */
function widen(path: string, bitsFor: (stat: Stats) => number): Stats | undefined {
  let fd: number | undefined;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const stat = fstatSync(fd);
    const bits = stat.isDirectory() || (stat.isFile() && stat.nlink === 1) ? bitsFor(stat) : 0;
    if ((stat.mode & bits) === bits) return undefined;
    fchmodSync(fd, (stat.mode & 0o7777) | bits);
    return stat;
  } catch (error) {
    if (['ENOENT', 'ELOOP', 'ENXIO', 'EROFS', 'EPERM'].includes(codeOf(error) ?? '')) return undefined;
    throw error;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** What has another owner or group was arranged by someone, and stays as it is. */
function openUp(path: string, bits: number): void {
  widen(path, ({ uid, gid }) => (uid === 0 && gid === 0 ? bits : 0));
}

/** Run as root, it lets other users through the folders that `init` or an earlier start made under a strict umask. */
export function openPassages({ dataDir, keysDir, console, classes }: Config): void {
  openUp(realpathSync(dataDir), PASS);
  openUp(join(dataDir, 'logs'), LIST);
  for (const name of ['spool', 'console', 'fleet']) openUp(join(dataDir, name), PASS);
  if (!console && Object.keys(classes).length === 0) return;
  // Public keys are read later too: the console's for its orders, the writers' to witness, and the classes' at a reload.
  for (const folder of [realpathSync(keysDir), join(keysDir, 'classes')]) {
    const names = unlessMissing(() => readdirSync(folder)) ?? [];
    const isExposed = (name: string): boolean =>
      !(PUBLIC_KEY.test(name) || ['classes', '.gitignore', '.lock'].includes(name)) &&
      ((lstatSync(join(folder, name), { throwIfNoEntry: false })?.mode ?? 0) & 0o077) !== 0;
    // The folder's mode may be all that guards a secret in it.
    if (!names.some(isExposed)) openUp(folder, PASS);
    for (const name of names) if (PUBLIC_KEY.test(name)) openUp(join(folder, name), READ);
  }
}

/** Gives a folder's group what a strict umask kept from it, down through all that the same user made in it. */
export function shareWithGroup(path: string, owner?: number): void {
  const changed = widen(path, (stat) => (stat.uid !== (owner ?? stat.uid) ? 0 : stat.isDirectory() ? 0o050 : 0o040));
  if (changed?.isDirectory()) for (const name of readdirSync(path)) shareWithGroup(join(path, name), changed.uid);
}

/** Once root is given up, names the folder that keeps this user from the data. */
export function requirePassage(path: string, field: string): void {
  if (dirname(path) !== path) requirePassage(dirname(path), field);
  try {
    accessSync(path, constants.X_OK);
  } catch (error) {
    const cure = `Run "chmod a+x ${shellWord(path)}", or set dataDir to a folder elsewhere.`;
    throw new CustosError('CONFIG_INVALID', `${path}: ${field} may not pass through this folder. ${cure}`, error);
  }
}
