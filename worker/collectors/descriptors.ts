import { readdirSync, readlinkSync } from 'node:fs';
import { unlessMissing } from '../../core/errors.js';

export const MAX_DESCRIPTORS = 100_000;

export interface Descriptor {
  readonly fd: number;
  /** A path, or a text such as `socket:[1234]`. */
  readonly link: string;
}

export function readLink(tid: number, name: string): string | undefined {
  return unlessMissing(() => readlinkSync(`/proc/${tid}/${name}`));
}

/** A process's open files, and whether there were more than are given. */
export function descriptorsOf(tid: number): { descriptors: Descriptor[]; cut: boolean } {
  const names = unlessMissing(() => readdirSync(`/proc/${tid}/fd`)) ?? [];
  const descriptors = names.slice(0, MAX_DESCRIPTORS).flatMap((name) => {
    const link = readLink(tid, `fd/${name}`);
    return link === undefined ? [] : [{ fd: Number(name), link }];
  });
  return { descriptors: descriptors.sort((a, b) => a.fd - b.fd), cut: names.length > MAX_DESCRIPTORS };
}

/** Whether a process has a network namespace that is neither ours nor the host's. */
export function hasOwnNetwork(tid: number): boolean {
  const namespaceOf = (pid: number): string | undefined => {
    try {
      return readLink(pid, 'ns/net');
    } catch {
      return undefined;
    }
  };
  const its = namespaceOf(tid);
  return its !== undefined && its !== namespaceOf(process.pid) && its !== namespaceOf(1);
}
