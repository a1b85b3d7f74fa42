// Where a master is: in the store once that is on record, and until then on the disk of its worker.
import { existsSync } from 'node:fs';
import { CustosError } from '../core/errors.js';
import { isCopy } from '../recorder/copy.js';
import { logFolder } from '../recorder/read.js';
import type { Artifact, Holding, Placed } from './catalog.js';
import { diskVault, masterPath } from './disk.js';
import type { Store } from './s3/store.js';
import type { Bytes } from './seal.js';

export const MASTERS = 'masters/';

/** It is made from the names and never taken from a record, so no record can point at another incident's master. */
export const objectPath = (incident: string, artifact: string): string => `${MASTERS}${incident}/${artifact}.gz.age`;

export interface Shelves {
  readonly dataDir: string;
  readonly store: Store | undefined;
}

/** The version on record, whatever has been put over it since. */
export async function* readMaster({ dataDir, store }: Shelves, holding: Holding, artifact: Artifact): Bytes {
  const placed = placeOf(holding, artifact);
  if (!placed) yield* diskVault(dataDir).get(holding.id, artifact.name);
  else if (store) yield* store.get(placed);
  else throw new CustosError('STORE_FAILED', `it is in ${placed.store}, and no configuration with vault.s3 was given`);
}

/** In a fleet without a store, a master never leaves its worker's host. */
export function isOutOfReach({ dataDir, store }: Shelves, holding: Holding, artifact: Artifact): boolean {
  if (store || placeOf(holding, artifact) || !isCopy(logFolder(dataDir, artifact.record.log))) return false;
  return !existsSync(masterPath(dataDir, holding.id, artifact.name));
}

/** The word of the worker that sealed it comes before another's. */
export function placeOf({ id, placed }: Holding, { name, stored, record }: Artifact): Placed | undefined {
  const path = placed.length > 0 && objectPath(id, name);
  const all = placed.filter((each) => each.path === path && each.sha256 === stored.sha256);
  return all.find(({ log }) => log === record.log) ?? all[0];
}

/** The versions whose deletion or expiry is on record, and that the store still has. */
export function unremoved({ id, artifacts, destroyed, placed }: Holding): Placed[] {
  if (destroyed.size === 0) return [];
  const gone = [...artifacts.values()].filter(({ stored }) => destroyed.has(stored.sha256));
  const paths = new Set(gone.map(({ name }) => objectPath(id, name)));
  return placed.filter(({ path, removed }) => paths.has(path) && !removed);
}
