import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { now } from '../core/clock.js';
import { codeOf, messageOf, unlessMissing } from '../core/errors.js';
import { CONSOLE } from '../recorder/orders.js';
import { listWriters } from '../recorder/read.js';
import { type Artifact, Catalog, keptArtifacts } from './catalog.js';
import { masterPath, vaultFolder } from './disk.js';
import { isOutOfReach, MASTERS, objectPath, placeOf, readMaster, type Shelves } from './masters.js';
import type { Store } from './s3/store.js';
import { type Bytes, measure } from './seal.js';

/** A master and its record are written one after the other, so a problem counts only if it is still there after this long. */
const SETTLE_MS = 500;
/** An outage may keep a master from the store, or its record from the console, for this long before it is a fault. */
export const ARRIVAL_MS = 86_400_000;

export interface VaultProblem {
  readonly kind: 'damaged' | 'missing' | 'unreadable' | 'unaccounted' | 'undeleted';
  readonly file: string;
  readonly message: string;
  readonly incident?: string | undefined;
  readonly artifact?: string | undefined;
}

export interface VaultReport {
  readonly masters: number;
  /** Those that are still on another host's disk, and so were not checked. */
  readonly awaited?: number;
  readonly problems: readonly VaultProblem[];
}

/** What is wrong with a master, by the hash that was recorded when it was sealed. It needs no private key. It throws where only the way there failed. */
export async function checkMaster(
  master: Bytes,
  { stored }: Artifact,
  isPassing: (error: unknown) => boolean = () => false,
): Promise<Pick<VaultProblem, 'kind' | 'message'> | undefined> {
  try {
    const { bytes, digest } = measure(master);
    let size = 0;
    for await (const chunk of bytes) {
      size += chunk.length;
      if (size > stored.size) break;
    }
    if (size === stored.size && digest().sha256 === stored.sha256) return undefined;
    return { kind: 'damaged', message: 'it is not the master that was sealed' };
  } catch (error) {
    if (codeOf(error) === 'STORE_FAILED' || isPassing(error)) throw error;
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

/** The versions in the store that no record accounts for. */
async function* strays(store: Store, catalog: Catalog): AsyncGenerator<VaultProblem> {
  for await (const object of store.list(MASTERS)) {
    const { path, version, size, time } = object;
    const holding = catalog.incidents.get(path.split('/')[1] ?? '');
    const artifact = [...(holding?.artifacts.values() ?? [])].find(
      ({ name }) => objectPath(holding?.id ?? '', name) === path,
    );
    const where = { file: `${store.url}/${path}`, incident: holding?.id, artifact: artifact?.name };
    const recorded = holding?.placed.find((each) => each.path === path && each.version === version);
    if (recorded?.removed)
      yield { kind: 'undeleted', message: 'its removal is on record, yet it is still here', ...where };
    if (recorded) continue;
    // An upload that a crash had repeated is the same bytes again.
    if (artifact && size === artifact.stored.size && !(await checkMaster(store.get(object), artifact))) continue;
    if (!artifact && now() - time < ARRIVAL_MS) continue;
    const what = size === undefined ? 'delete marker' : 'version';
    yield { kind: 'unaccounted', message: `no record accounts for its ${what} ${version}`, ...where };
  }
}

async function look(shelves: Shelves, catalog: Catalog, good: WeakSet<Artifact>): Promise<VaultReport> {
  const { dataDir, store } = shelves;
  const files = new Set(filesUnder(vaultFolder(dataDir)));
  await catalog.catchUp();
  if (catalog.unreadable) {
    const message = `it cannot be checked against ${catalog.unreadable}`;
    return { masters: 0, problems: [{ kind: 'unreadable', file: vaultFolder(dataDir), message }] };
  }
  const problems: VaultProblem[] = [];
  let [masters, awaited] = [0, 0];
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
        const placed = placeOf(holding, artifact);
        const problem = await checkMaster(readMaster(shelves, holding, artifact), artifact);
        if (!problem) good.add(artifact);
        else if (placed) problems.push({ ...problem, ...where, file: `${placed.store}/${placed.path}` });
        else if (store && problem.kind === 'missing' && now() - artifact.sealedAt < ARRIVAL_MS) awaited++;
        else if (isOutOfReach(shelves, holding, artifact)) awaited++;
        else problems.push({ ...problem, ...where });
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
  // Only the console's folder has the log of every worker.
  if (store && listWriters(dataDir).includes(CONSOLE))
    for await (const stray of strays(store, catalog)) problems.push(stray);
  return { masters: masters - awaited, problems, ...(awaited > 0 && { awaited }) };
}

/** Checks every master against the logs, and every file against the masters. The vault may be in use. */
export async function auditVault(dataDir: string, store?: Store): Promise<VaultReport> {
  const [catalog, good] = [new Catalog(dataDir), new WeakSet<Artifact>()];
  const first = await look({ dataDir, store }, catalog, good);
  if (first.problems.length === 0) return first;
  await delay(SETTLE_MS);
  const suspects = new Set(first.problems.map(({ file }) => file));
  const { problems, ...counts } = await look({ dataDir, store }, catalog, good);
  return { ...counts, problems: problems.filter(({ file }) => suspects.has(file)) };
}
