import { existsSync, mkdirSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { dirname, join, sep } from 'node:path';
import { z } from 'zod';
import { syncFolder, writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { type PolicyVersion, policyVersion } from './version.js';

export function archiveFolder(dataDir: string): string {
  return join(dataDir, 'policies');
}

/** Keeps a policy version under its hash, so that any decision can be shown with the policy that made it. */
export async function keepVersion(dataDir: string, { hash, parts }: PolicyVersion): Promise<void> {
  const folder = join(archiveFolder(dataDir), hash);
  if (existsSync(folder)) return;
  const draft = `${folder}.${process.pid}`;
  try {
    for (const { name, content } of parts) {
      mkdirSync(dirname(join(draft, name)), { recursive: true, mode: 0o750 });
      await writeDurably(join(draft, name), content, 0o440);
    }
    await rename(draft, folder);
    await syncFolder(archiveFolder(dataDir));
  } catch (error) {
    await rm(draft, { recursive: true, force: true });
    if (!existsSync(folder)) throw error;
  }
}

/** A kept version, checked against its hash. */
export function readVersion(dataDir: string, hash: string): PolicyVersion {
  const folder = join(archiveFolder(dataDir), hash);
  if (!/^[0-9a-f]{64}$/.test(hash) || !existsSync(folder)) {
    throw new CustosError('LOG_DAMAGED', `${folder}: this policy version is missing. Restore it from a backup.`);
  }
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) =>
    statSync(join(folder, name)).isFile(),
  );
  const version = policyVersion(
    names.map((name) => ({ name: name.replaceAll(sep, '/'), content: readFileSync(join(folder, name)) })),
  );
  if (version.hash === hash) return version;
  throw new CustosError('LOG_DAMAGED', `${folder}: this policy version was changed. Restore it from a backup.`);
}

/** A kept version as one line, for the console of a fleet. */
export function packVersion(dataDir: string, hash: string): Buffer {
  const parts = readVersion(dataDir, hash).parts.map(({ name, content }) => [name, content.toString('base64')]);
  return Buffer.from(JSON.stringify(parts));
}

/** The names become paths, and another host chose them. */
const packedSchema = z
  .array(
    z.tuple([z.string().refine((name) => name.split(/[/\\]/).every((step) => !/^\.{0,2}$/.test(step))), z.string()]),
  )
  .min(1);

export function unpackVersion(packed: Buffer): PolicyVersion {
  const parts = packedSchema.parse(JSON.parse(packed.toString()));
  return policyVersion(parts.map(([name, content]) => ({ name, content: Buffer.from(content, 'base64') })));
}
