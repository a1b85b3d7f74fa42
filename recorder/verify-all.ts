import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { CustosError, messageOf } from '../core/errors.js';
import { readVerifierKey } from './keys.js';
import { listWriters, logFolder } from './read.js';
import { logExists } from './recover.js';
import { type Checkpoint, openCheckpoint } from './verify/checkpoint.js';
import { type LogReport, verifyLog } from './verify/log.js';
import type { VerifierKey } from './verify/note.js';

export interface FoundLogs {
  readonly path: string;
  /** Each log's folder, by its writer. */
  readonly folders: ReadonlyMap<string, string>;
  readonly keysDir: string;
  /** In a data folder, a log's name is a claim about whose it is. A single log may be a copy under any name. */
  readonly named: boolean;
}

export type Verified = LogReport & { readonly log: string };

/** The logs at a path: a data folder, or one log's. The keys are the configuration's, or else those beside the data folder. */
export function findLogs(given: string, places?: { dataDir: string; keysDir: string }): FoundLogs {
  const path = resolve(given);
  const stat = statSync(path, { throwIfNoEntry: false });
  if (!stat?.isDirectory() && path !== places?.dataDir) {
    throw new CustosError(
      'USAGE',
      `${given}: ${stat ? 'this is not a folder' : 'no such folder'}. Give a data folder, or one log's folder.`,
    );
  }
  const single = stat !== undefined && logExists(path);
  const dataDir = single ? dirname(dirname(path)) : basename(path) === 'logs' ? dirname(path) : path;
  const folders = new Map(
    single ? [[basename(path), path]] : listWriters(dataDir).map((writer) => [writer, logFolder(dataDir, writer)]),
  );
  const beside = join(dirname(dataDir), 'keys');
  const keysDir = places && (places.dataDir === dataDir || !existsSync(beside)) ? places.keysDir : beside;
  return { path, folders, keysDir, named: !single };
}

export function writersWithoutLog({ folders, keysDir, named }: FoundLogs): string[] {
  const writers = readdirSync(keysDir).flatMap((name) => /^([\w.-]+)\.vkey$/.exec(name)?.[1] ?? []);
  return named ? writers.filter((writer) => !folders.has(writer)) : [];
}

/** Verifies each log, and that each kept checkpoint belongs to one of them. Nothing to verify is a failure. */
export async function* verifyLogs(
  { path, folders, keysDir, named }: FoundLogs,
  trusted: readonly VerifierKey[] | undefined,
  kept: readonly { file: string; note: string }[],
): AsyncGenerator<Verified> {
  const failed = (log: string, message: string): Verified => ({
    log,
    ok: false,
    fault: { kind: 'checkpoint', message },
  });
  if (folders.size === 0) yield failed(path, 'there is no log here');
  const unmatched = new Map(
    kept.map(({ file }) => [
      file,
      'no log here is the one that it is of: that log was removed, or its key is not trusted',
    ]),
  );
  for (const [log, folder] of folders) {
    let keys: readonly VerifierKey[];
    try {
      keys = trusted ?? [readVerifierKey(keysDir, log)];
    } catch (error) {
      yield failed(log, `${messageOf(error)} Or give the key with --key.`);
      continue;
    }
    const opened = kept.flatMap(({ file, note }) => {
      const checkpoint = openCheckpoint(note, keys);
      if ('problem' in checkpoint && !checkpoint.problem.startsWith('no trusted') && unmatched.has(file))
        unmatched.set(file, checkpoint.problem);
      return 'problem' in checkpoint ? [] : [{ file, ...checkpoint } satisfies Checkpoint & { file: string }];
    });
    const report = await verifyLog(folder, keys, opened);
    for (const { file, origin } of opened) if (origin === (report.origin ?? origin)) unmatched.delete(file);
    yield report.ok && named && !report.origin.endsWith(`/${log}`)
      ? failed(log, `this folder holds the log of ${report.origin}`)
      : { log, ...report };
  }
  for (const [file, problem] of unmatched) yield failed(file, `this kept checkpoint cannot be used: ${problem}`);
}
