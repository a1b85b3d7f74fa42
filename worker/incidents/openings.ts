// A record reaches the log a turn late. The guard and a batch of alerts cannot wait for that, so a mark stands in for it.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { unlessMissing } from '../../core/errors.js';
import { parseOrNot } from '../../core/outside.js';
import type { Opened } from '../../recorder/entries/worker.js';
import { runFolder } from '../guard/protocol.js';

export type Opening = Opened & { readonly incident: string };

const folderOf = (dataDir: string): string => join(runFolder(dataDir), 'openings');

function remove(path: string): void {
  try {
    rmSync(path, { force: true });
  } catch {
    // A disk that fails must not hold up containment.
  }
}

/** Gives the way to take the mark away, once the record has been written. */
export function markOpening(dataDir: string, opening: Opening): () => void {
  const path = join(folderOf(dataDir), `${opening.incident}.json`);
  try {
    mkdirSync(folderOf(dataDir), { recursive: true });
    writeFileSync(path, JSON.stringify(opening), { mode: 0o600 });
  } catch {
    // Nor must one that is full.
  }
  return () => remove(path);
}

/** The marks that a crash has left. One that was cut short has no `opening`, and nothing was done on its strength. */
export function readOpenings(dataDir: string): { opening: Opening | undefined; unmark(): void }[] {
  return (unlessMissing(() => readdirSync(folderOf(dataDir))) ?? []).sort().map((name) => {
    const path = join(folderOf(dataDir), name);
    return { opening: parseOrNot(readFileSync(path, 'utf8')) as Opening | undefined, unmark: () => remove(path) };
  });
}
