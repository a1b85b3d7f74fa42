// What an investigator looks at first, read out of an incident's artifacts. A workload wrote them, so nothing is taken for granted.
import { Readable } from 'node:stream';
import { text as readText } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { extract } from 'tar-stream';
import { z } from 'zod';
import { CustosError } from '../../core/errors.js';
import { parseOrNot } from '../../core/outside.js';
import { clip } from '../../core/text.js';
import { keptArtifacts } from '../../vault/catalog.js';
import type { Bytes } from '../../vault/seal.js';
import { act, holdingOf } from '../access/authorize.js';
import { Refusal } from '../access/refusal.js';
import { maskerOf, openArtifact, type Reader } from './open.js';

export const MAX_ROWS = 5000;
export const MAX_JSON_BYTES = 64 * 1024 * 1024;
const MAX_TEXT = 2048;

const optional = <T>(schema: z.ZodType<T>): z.ZodType<T | undefined> => schema.optional().catch(undefined);
const endpoint = optional(z.object({ address: z.string(), port: z.number() }));

export const processSchema = z.object({
  pid: z.number(),
  parent: optional(z.number()),
  name: optional(z.string()),
  started: optional(z.string()),
  executable: optional(z.string()),
  command: optional(z.array(z.string())),
});

export const connectionSchema = z.object({
  protocol: z.string(),
  state: optional(z.string()),
  local: endpoint,
  remote: endpoint,
  path: optional(z.string()),
  holders: z.array(z.object({ pid: z.number() })).catch([]),
});

export const fileSchema = z.object({
  path: z.string(),
  change: z.enum(['written', 'removed', 'in memory', 'deleted while open']),
  type: z.string().optional(),
  size: z.number().optional(),
  modified: z.string().optional(),
  link: z.string().optional(),
});

export type ProcessRow = z.output<typeof processSchema>;
export type ConnectionRow = z.output<typeof connectionSchema>;
export type FileRow = z.output<typeof fileSchema>;

export interface Listing<Row> {
  readonly rows: readonly Row[];
  readonly truncated: boolean;
}

/** Opens those of `names` that the incident has, and masks and bounds the rows that `read` makes of each. */
async function list<Row>(
  reader: Reader,
  names: readonly string[],
  read: (name: string, bytes: Bytes, size: number) => Promise<Row[]>,
): Promise<Listing<Row>> {
  const { custody, person, incident } = reader;
  const kept = await act(custody, person, 'evidence.read', { incident }, () =>
    keptArtifacts(holdingOf(custody, incident)),
  );
  const rows: Row[] = [];
  for (const name of names.filter((each) => kept.some((artifact) => artifact.name === each))) {
    const { artifact, bytes } = await openArtifact(reader, name, 'preview');
    const masker = maskerOf(reader, artifact);
    const masked = (_: string, value: unknown): unknown =>
      typeof value === 'string' ? clip(masker.path(value.slice(0, MAX_TEXT * 2)), MAX_TEXT) : value;
    rows.push(...JSON.parse(JSON.stringify((await read(name, bytes, artifact.size)).slice(0, MAX_ROWS + 1), masked)));
  }
  return { rows: rows.slice(0, MAX_ROWS), truncated: rows.length > MAX_ROWS };
}

function unreadable(name: string, why: string): Refusal {
  return new Refusal(422, 'unreadable', `${name} ${why}. Get a working copy of it instead.`);
}

async function readJson<T>(name: string, bytes: Bytes, size: number, schema: z.ZodType<T>): Promise<T> {
  if (size > MAX_JSON_BYTES) throw unreadable(name, `is larger than ${MAX_JSON_BYTES} bytes`);
  const parsed = schema.safeParse(parseOrNot(await readText(Readable.from(bytes))));
  if (!parsed.success) throw unreadable(name, 'was cut short when it was captured');
  return parsed.data;
}

export function listProcesses(reader: Reader): Promise<Listing<ProcessRow>> {
  return list(reader, ['processes.json'], async (...file) => {
    const { processes } = await readJson(...file, z.object({ processes: z.array(processSchema) }));
    // As one text, so that a card number whose groups are several arguments is masked too.
    return processes.map((each) => ({ ...each, command: each.command && [each.command.join(' ')] }));
  });
}

export function listConnections(reader: Reader): Promise<Listing<ConnectionRow>> {
  const rank = ({ state, remote }: ConnectionRow): number => (remote && state === 'established' ? 0 : remote ? 1 : 2);
  return list(reader, ['sockets.json'], async (...file) => {
    const { sockets } = await readJson(...file, z.object({ sockets: z.array(connectionSchema) }));
    return sockets.sort((a, b) => rank(a) - rank(b));
  });
}

const ARCHIVES: Record<string, FileRow['change']> = {
  'rootfs-diff.tar': 'written',
  'deleted-files.tar': 'deleted while open',
  'tmpfs.tar': 'in memory',
};

export function listFiles(reader: Reader): Promise<Listing<FileRow>> {
  return list<FileRow>(reader, ['deleted.files', ...Object.keys(ARCHIVES)], async (name, bytes, size) => {
    const change = ARCHIVES[name];
    if (change) return entriesOf(bytes, change);
    return (await readJson(name, bytes, size, z.array(z.string()))).map((path) => ({ path, change: 'removed' }));
  });
}

/** An archive that its window cut short gives the entries that it has. */
async function entriesOf(bytes: Bytes, change: FileRow['change']): Promise<FileRow[]> {
  const rows: FileRow[] = [];
  const archive = extract().on('entry', ({ name, type, size, mtime, linkname }, content, next) => {
    const modified = mtime && !Number.isNaN(mtime.getTime()) ? mtime.toISOString() : undefined;
    if (type === 'file' || type === 'symlink' || type === 'link')
      rows.push({
        path: change === 'deleted while open' ? name : `/${name}`,
        change,
        type,
        size,
        modified,
        link: linkname || undefined,
      });
    if (rows.length > MAX_ROWS) archive.destroy();
    else
      content
        .on('error', () => {})
        .on('end', next)
        .resume();
  });
  await pipeline(bytes, archive).catch((error: unknown) => {
    if (error instanceof Refusal || error instanceof CustosError) throw error;
  });
  return rows;
}
