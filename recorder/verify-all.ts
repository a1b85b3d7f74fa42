import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { roleOf } from '../core/config/writers.js';
import { CustosError, messageOf } from '../core/errors.js';
import { readVerifierKey } from './keys.js';
import { CONSOLE } from './orders.js';
import { listWriters, logFolder } from './read.js';
import { logExists } from './recover.js';
import { type Checkpoint, openCheckpoint } from './verify/checkpoint.js';
import { lineageOf } from './verify/lineage.js';
import { type LogReport, verifyLog } from './verify/log.js';
import { parseVerifierKey, type VerifierKey } from './verify/note.js';

export interface FoundLogs {
  readonly path: string;
  readonly dataDir: string;
  /** Each log's folder, by its writer. */
  readonly folders: ReadonlyMap<string, string>;
  readonly keysDir: string;
  /** In a data folder, a log's name is a claim about whose it is. A single log may be a copy under any name. */
  readonly named: boolean;
}

/** A checkpoint that a log must still contain. Without a `label`, it is one that the user kept. */
export interface Kept {
  readonly file: string;
  readonly note: string;
  readonly label?: string | undefined;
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
  // The console's comes last, as the one over all the others.
  const writers = (single ? [] : listWriters(dataDir)).sort((a, b) => Number(a === CONSOLE) - Number(b === CONSOLE));
  const folders = new Map(
    single ? [[basename(path), path]] : writers.map((writer) => [writer, logFolder(dataDir, writer)]),
  );
  const beside = join(dirname(dataDir), 'keys');
  const keysDir = places && (places.dataDir === dataDir || !existsSync(beside)) ? places.keysDir : beside;
  return { path, dataDir, folders, keysDir, named: !single };
}

export function writersWithoutLog({ folders, keysDir, named }: FoundLogs): string[] {
  const writers = readdirSync(keysDir).flatMap((name) => /^([\w.-]+)\.vkey$/.exec(name)?.[1] ?? []);
  // A replica has the console's key only to check its orders.
  const isElsewhere = (writer: string): boolean => writer === CONSOLE && !existsSync(join(keysDir, `${CONSOLE}.key`));
  return named ? writers.filter((writer) => !folders.has(writer) && !isElsewhere(writer)) : [];
}

/** Verifies each log, and that each kept checkpoint belongs to one of them. Nothing to verify is a failure. */
export async function* verifyLogs(
  { path, folders, keysDir, named }: FoundLogs,
  trusted: readonly VerifierKey[] | undefined,
  kept: readonly Kept[],
  /** By the console's log, which must be among those verified. */
  enrolled: ReadonlyMap<string, { readonly key: string }> = new Map(),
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
      // The console's log vouches for replicas, and never for itself.
      const given = roleOf(log) && enrolled.get(log)?.key;
      keys = given
        ? [...(trusted ?? []), parseVerifierKey(given, "the console's log")]
        : (trusted ?? [readVerifierKey(keysDir, log)]);
    } catch (error) {
      yield failed(log, `${messageOf(error)} Or give the key with --key.`);
      continue;
    }
    const { all } = lineageOf(folder, keys);
    const opened = kept.flatMap(({ file, note, label }) => {
      const checkpoint = openCheckpoint(note, all);
      if ('problem' in checkpoint && !checkpoint.problem.startsWith('no trusted') && unmatched.has(file))
        unmatched.set(file, checkpoint.problem);
      return 'problem' in checkpoint ? [] : [{ file, label, ...checkpoint } satisfies Checkpoint & { file: string }];
    });
    const report = await verifyLog(folder, keys, opened);
    for (const { file, origin } of opened) if (origin === (report.origin ?? origin)) unmatched.delete(file);
    yield report.ok && named && !report.origin.endsWith(`/${log}`)
      ? failed(log, `this folder holds the log of ${report.origin}`)
      : { log, ...report };
  }
  for (const { file, label = 'this kept checkpoint' } of kept)
    if (unmatched.has(file)) yield failed(file, `${label} cannot be used: ${unmatched.get(file)}`);
}
