import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { writeDurably } from '../../core/durable.js';
import { unlessMissing } from '../../core/errors.js';
import { runFolder } from './protocol.js';

/** What the guard did by itself. It has no log, so the worker copies each note into its own. */
export type Note =
  | {
      readonly incident: string;
      readonly at: string;
      readonly kill: boolean;
      readonly pause?: boolean | undefined;
      readonly failure?: string | undefined;
    }
  | { readonly workload: string; readonly at: string; readonly missed: string };

const notesFolder = (dataDir: string): string => join(runFolder(dataDir), 'notes');

export async function leaveNote(dataDir: string, name: string, note: Note): Promise<void> {
  mkdirSync(notesFolder(dataDir), { recursive: true });
  await writeDurably(join(notesFolder(dataDir), `${name}.json`), JSON.stringify(note), 0o600);
}

export function readNotes(dataDir: string): { note: Note; remove(): void }[] {
  const names = unlessMissing(() => readdirSync(notesFolder(dataDir))) ?? [];
  return names
    .filter((name) => name.endsWith('.json'))
    .map((name) => join(notesFolder(dataDir), name))
    .map((path) => ({ note: JSON.parse(readFileSync(path, 'utf8')), remove: () => rmSync(path, { force: true }) }));
}
