import { execFileSync } from 'node:child_process';
import { existsSync, lchownSync, lstatSync, mkdirSync, readdirSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { CustosError, unlessMissing } from './errors.js';

const LOOKUP_TIMEOUT_MS = 5000;

export interface User {
  readonly uid: number;
  readonly gid: number;
}

export function isRoot(): boolean {
  return process.getuid?.() === 0;
}

/** Looks up a user name. A number is taken as it is, with a group of the same number unless it is `UID:GID`. */
export function lookUpUser(name: string): User {
  const [, uid, gid] = /^(\d+)(?::(\d+))?$/.exec(name) ?? [];
  if (uid) return { uid: Number(uid), gid: Number(gid ?? uid) };
  const id = (flag: string): number =>
    Number(execFileSync('id', [flag, '--', name], { encoding: 'utf8', stdio: 'pipe', timeout: LOOKUP_TIMEOUT_MS }));
  try {
    return { uid: id('-u'), gid: id('-g') };
  } catch (error) {
    throw new CustosError('CONFIG_INVALID', `There is no user "${name}" here. Create it, or give a numeric id.`, error);
  }
}

/** Makes a folder and its files belong to `user`. Links are left alone, since that user may have planted them. */
export function handOver(folder: string, user: User): void {
  if (!existsSync(folder)) mkdirSync(folder, { recursive: true });
  if (!lstatSync(folder).isDirectory()) return;
  for (const name of readdirSync(folder)) {
    const stat = lstatSync(join(folder, name), { throwIfNoEntry: false });
    if (stat?.isFile() && stat.nlink === 1) unlessMissing(() => lchownSync(join(folder, name), user.uid, user.gid));
  }
  lchownSync(folder, user.uid, user.gid);
}

/** Gives up root for good. */
export function become({ uid, gid }: User, otherGroups: readonly number[] = []): void {
  process.setgroups?.([gid, ...otherGroups]);
  process.setgid?.(gid);
  process.setuid?.(uid);
}

/** As this host knows the operator. It is a note, not a proof. */
export function operatorName(): string {
  try {
    return process.env.SUDO_USER ?? userInfo().username;
  } catch {
    return `uid ${process.getuid?.()}`;
  }
}
