import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { codeOf, messageOf, unlessMissing } from '../core/errors.js';
import { type Artifact, Catalog, keptArtifacts } from './catalog.js';
import { diskVault, masterPath, vaultFolder } from './disk.js';
import { measure } from './seal.js';
import type { Vault } from './vault.js';

/** A master and its record are written one after the other, so a problem counts only if it is still there after this long. */
const SETTLE_MS = 500;

export interface VaultProblem {
  readonly kind: 'damaged' | 'missing' | 'unreadable' | 'unaccounted' | 'undeleted';
  readonly file: string;
  readonly message: string;
  readonly incident?: string | undefined;
  readonly artifact?: string | undefined;
}

export interface VaultReport {
  readonly masters: number;
  readonly problems: readonly VaultProblem[];
}

/** What is wrong with a master, by the hash that was recorded when it was sealed. It needs no private key. */
export async function checkMaster(
  vault: Vault,
  incident: string,
  { name, stored }: Artifact,
): Promise<Pick<VaultProblem, 'kind' | 'message'> | undefined> {
  try {
    const { bytes, digest } = measure(vault.get(incident, name));
    let size = 0;
    for await (const chunk of bytes) {
      size += chunk.length;
      if (size > stored.size) break;
    }
    if (size === stored.size && digest().sha256 === stored.sha256) return undefined;
    return { kind: 'damaged', message: 'it is not the master that was sealed' };
  } catch (error) {
    return codeOf(error) === 'ENOENT'
      ? { kind: 'missing', message: 'it is missing, and no deletion or expiry is on record' }
      : { kind: 'unreadable', message: `it cannot be read: ${messageOf(error)}` };
  }
}

function filesUnder(folder: string): string[] {
  return (unlessMissing(() => readdirSync(folder, { withFileTypes: true })) ?? []).flatMap((entry) =>
    entry.isDirectory() ? filesUnder(join(folder, entry.name)) : [join(folder, entry.name)],
  );
}

async function look(dataDir: string, catalog: Catalog, good: WeakSet<Artifact>): Promise<VaultReport> {
  const vault = diskVault(dataDir);
  const files = new Set(filesUnder(vaultFolder(dataDir)));
  await catalog.catchUp();
  if (catalog.unreadable) {
    const message = `it cannot be checked against ${catalog.unreadable}`;
    return { masters: 0, problems: [{ kind: 'unreadable', file: vaultFolder(dataDir), message }] };
  }
  const problems: VaultProblem[] = [];
  let masters = 0;
  for (const holding of catalog.incidents.values()) {
    const kept = new Set(keptArtifacts(holding));
    masters += kept.size;
    for (const artifact of holding.artifacts.values()) {
      const file = masterPath(dataDir, holding.id, artifact.name);
      const where = { file, incident: holding.id, artifact: artifact.name };
      const listed = files.delete(file);
      if (!kept.has(artifact)) {
        if (listed)
          problems.push({ kind: 'undeleted', message: 'its removal is on record, yet it is still here', ...where });
      } else if (!good.has(artifact)) {
        const problem = await checkMaster(vault, holding.id, artifact);
        if (problem) problems.push({ ...problem, ...where });
        else good.add(artifact);
      }
    }
  }
  for (const file of files) {
    const [incident = ''] = relative(vaultFolder(dataDir), file).split(/[/\\]/);
    const holding = catalog.incidents.get(incident);
    // An open incident's master may be on its way.
    if (holding?.tier && !holding.closed && /\.gz\.age(\.tmp)?$/.test(file)) continue;
    problems.push({ kind: 'unaccounted', file, message: 'no record accounts for it', incident: holding?.id });
  }
  return { masters, problems };
}

/** Checks every master against the logs, and every file against the masters. The vault may be in use. */
export async function auditVault(dataDir: string): Promise<VaultReport> {
  const [catalog, good] = [new Catalog(dataDir), new WeakSet<Artifact>()];
  const first = await look(dataDir, catalog, good);
  if (first.problems.length === 0) return first;
  await delay(SETTLE_MS);
  const suspects = new Set(first.problems.map(({ file }) => file));
  const { masters, problems } = await look(dataDir, catalog, good);
  return { masters, problems: problems.filter(({ file }) => suspects.has(file)) };
}
