// The way back from the worker to the gateways: files that only the worker writes, each replaced whole.
// They restate what the worker's log says, and it writes them anew at each start.
import {
  chmodSync,
  type FSWatcher,
  mkdirSync,
  readFileSync,
  renameSync,
  statSync,
  watch,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { TEMPORARY_SUFFIX, writeDurably } from '../core/durable.js';
import { CustosError, messageOf, unlessMissing } from '../core/errors.js';
import { sha256 } from '../core/ids.js';
import type { Logger } from '../core/logger.js';

/** Catches what the watch misses. */
const POLL_MS = 250;
/** The gateway is another user, and the files name no one. */
const FILE_MODE = 0o644;

/** By `noticeKey`. Times are wall-clock milliseconds. */
export const noticesSchema = z.object({
  revoked: z.record(z.string(), z.number()),
  risks: z.record(z.string(), z.tuple([z.number().int().min(0).max(100), z.number()])),
});
/** By workload. `lasting` is a pause or an isolation, which is not worth waiting for. */
export const heldSchema = z.record(z.string(), z.object({ until: z.number(), lasting: z.boolean() }));

/** In a fleet, the worker that shares this data folder. Its jobs need no NATS. */
const neighbourSchema = z.object({ worker: z.string(), workloads: z.array(z.string()) });

export type Neighbour = z.output<typeof neighbourSchema>;
export type Notices = z.output<typeof noticesSchema>;
export type Held = z.output<typeof heldSchema>;

const folderOf = (dataDir: string): string => join(dataDir, 'notices');
const identitiesFile = (dataDir: string): string => join(folderOf(dataDir), 'identities.json');
const heldFile = (dataDir: string): string => join(folderOf(dataDir), 'held.json');

const neighbourFile = (dataDir: string): string => join(folderOf(dataDir), 'worker.json');

/** Without `iss` it stands for that name at any issuer. */
export function noticeKey(kind: 'principal' | 'session' | 'token', value: string, iss = ''): string {
  return sha256(JSON.stringify([kind, iss, value])).slice(0, 32);
}

function makeNoticesFolder(dataDir: string): void {
  if (mkdirSync(folderOf(dataDir), { recursive: true })) chmodSync(folderOf(dataDir), 0o755);
}

export async function publishNotices(dataDir: string, notices: Notices): Promise<void> {
  makeNoticesFolder(dataDir);
  await writeDurably(identitiesFile(dataDir), JSON.stringify(notices), FILE_MODE);
  chmodSync(identitiesFile(dataDir), FILE_MODE);
}

function replace(dataDir: string, path: string, content: unknown): void {
  const temporary = path + TEMPORARY_SUFFIX;
  makeNoticesFolder(dataDir);
  writeFileSync(temporary, JSON.stringify(content));
  chmodSync(temporary, FILE_MODE);
  renameSync(temporary, path);
}

/** Not flushed: no hold outlives a power cut. */
export function publishHeld(dataDir: string, held: Held): void {
  replace(dataDir, heldFile(dataDir), held);
}

export function publishNeighbour(dataDir: string, neighbour: Neighbour): void {
  replace(dataDir, neighbourFile(dataDir), neighbour);
}

export function readNeighbour(dataDir: string): Neighbour | undefined {
  try {
    return read(neighbourFile(dataDir), neighbourSchema);
  } catch {
    return undefined;
  }
}

function read<T>(path: string, schema: z.ZodType<T>): T | undefined {
  try {
    return unlessMissing(() => schema.parse(JSON.parse(readFileSync(path, 'utf8'))));
  } catch (error) {
    const problem = error instanceof z.ZodError || error instanceof SyntaxError ? 'it is damaged' : messageOf(error);
    const cure = 'Let this user read it, or restart the worker, which writes it anew.';
    throw new CustosError('FILE_UNREADABLE', `${path}: cannot read the worker's notices: ${problem}. ${cure}`, error);
  }
}

/** Throws rather than let a gateway start without the revocations that stand. */
export function readNotices(dataDir: string): Notices {
  return read(identitiesFile(dataDir), noticesSchema) ?? { revoked: {}, risks: {} };
}

export interface NoticeListener {
  identities(notices: Notices): void;
  held(held: Held): void;
}

/** Tells of each change. Where a file goes or cannot be read, what was last known stands. Gives the way to stop. */
export function followNotices(dataDir: string, logger: Logger, listener: NoticeListener): () => void {
  const follower = <T>(path: string, schema: z.ZodType<T>, tell: (content: T) => void): (() => void) => {
    let [seen, complaint] = ['', ''];
    return () => {
      try {
        const stat = statSync(path, { throwIfNoEntry: false });
        const mark = stat && `${stat.ino} ${stat.ctimeMs} ${stat.size}`;
        const content = mark && mark !== seen ? read(path, schema) : undefined;
        if (!mark || !content) return;
        [seen, complaint] = [mark, ''];
        tell(content);
      } catch (error) {
        if (complaint !== messageOf(error)) logger.error(messageOf(error));
        complaint = messageOf(error);
      }
    };
  };
  const followers = [
    follower(identitiesFile(dataDir), noticesSchema, (notices) => listener.identities(notices)),
    follower(heldFile(dataDir), heldSchema, (held) => listener.held(held)),
  ];
  let watcher: FSWatcher | undefined;
  const look = (): void => {
    try {
      watcher ??= watch(folderOf(dataDir), { persistent: false }, look).on('error', () => {});
    } catch {
      // The worker has not made the folder yet, or this file system cannot be watched.
    }
    for (const follow of followers) follow();
  };
  const timer = setInterval(look, POLL_MS).unref();
  look();
  return () => {
    clearInterval(timer);
    watcher?.close();
  };
}
