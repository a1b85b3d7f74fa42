import { existsSync, readdirSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { sha256 } from '../ids.js';

export type Role = 'gateway' | 'worker';

/** Marks a log's folder as the console's copy of a log that is written elsewhere. */
export const COPY_MARK = 'copy';
const WRITER = /^(gateway|worker)(?:-([A-Za-z0-9][\w.-]{0,69}))?$/;

/** The name of a process's log and of its key files. */
export function writerOf({ replica }: { readonly replica?: string | undefined }, role: Role): string {
  return replica === undefined ? role : `${role}-${replica}`;
}

/** Undefined for a name that no gateway or worker can have. */
export function roleOf(writer: string): Role | undefined {
  return WRITER.exec(writer)?.[1] as Role | undefined;
}

/** In a fleet: the name that this data folder's logs already have, or else one that no other folder or host has. */
export function defaultReplica(dataDir: string): string | undefined {
  const logs = join(dataDir, 'logs');
  const [shortest] = (existsSync(logs) ? readdirSync(logs) : [])
    .filter((writer) => roleOf(writer) && !existsSync(join(logs, writer, COPY_MARK)))
    .map((writer) => WRITER.exec(writer)?.[2] ?? '')
    .sort((a, b) => a.length - b.length || a.localeCompare(b));
  if (shortest !== undefined) return shortest || undefined;
  const host = /[A-Za-z0-9][\w-]{0,49}/.exec(hostname())?.[0] ?? 'host';
  return `${host}-${sha256(`${hostname()}\n${dataDir}`).slice(0, 6)}`;
}
