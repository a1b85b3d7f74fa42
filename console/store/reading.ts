import { existsSync } from 'node:fs';
import { codeOf, messageOf } from '../../core/errors.js';
import { type Artifact, type Holding, keptArtifacts } from '../../vault/catalog.js';
import { masterPath } from '../../vault/disk.js';
import { isOutOfReach, placeOf, readMaster } from '../../vault/masters.js';
import { PROBE_MS } from '../../vault/s3/open.js';
import type { Bytes } from '../../vault/seal.js';
import { Refusal } from '../access/refusal.js';
import type { Custody } from '../custody.js';

const notYet = ({ name }: Artifact): Refusal =>
  new Refusal(
    503,
    'not-stored',
    `${name} is still on its worker's disk. Try again once it has reached the store, for which that worker needs a "vault".`,
  );

const failing = (error: unknown): Refusal =>
  new Refusal(503, 'store-failed', `The store cannot be read: ${messageOf(error)}. Try again later.`);

/** Whether a master is neither in the store nor on this host. */
export function isAwaited({ config, store }: Custody, holding: Holding, artifact: Artifact): boolean {
  return !!store && !placeOf(holding, artifact) && !existsSync(masterPath(config.dataDir, holding.id, artifact.name));
}

/** The refusal for masters that only a worker's host has. */
export function outOfReach(
  { config, store }: Custody,
  holding: Holding,
  artifacts: readonly Artifact[],
): Refusal | undefined {
  const away = artifacts.find((artifact) => isOutOfReach({ dataDir: config.dataDir, store }, holding, artifact));
  const cure = 'Give the workers and the console a "vault", to which it is then moved.';
  return away && new Refusal(409, 'not-stored', `${away.name} is only on the disk of ${away.record.log}. ${cure}`);
}

/** A master's sealed bytes. An outage, or an upload that is still to come, is a refusal and no damage. Not for use inside `decide`. */
export async function* masterOf(custody: Custody, holding: Holding, artifact: Artifact): Bytes {
  const shelves = { dataDir: custody.config.dataDir, store: custody.store };
  const away = outOfReach(custody, holding, [artifact]);
  if (away) throw away;
  const wasLocal = !placeOf(holding, artifact);
  try {
    yield* readMaster(shelves, holding, artifact);
  } catch (error) {
    if (codeOf(error) === 'STORE_FAILED') throw failing(error);
    if (codeOf(error) !== 'ENOENT' || !wasLocal || !custody.store) throw error;
    // A worker on this host may just have moved it.
    if (!(await custody.decide(() => placeOf(holding, artifact)))) throw notYet(artifact);
    yield* masterOf(custody, holding, artifact);
  }
}

/** Why an incident's masters cannot all be read just now. It is asked first, so that an outage uses up no approval. */
export async function obstacleTo(custody: Custody, incident: string): Promise<Refusal | undefined> {
  const isApart = custody.store ?? custody.config.queue.nats;
  const holding = isApart && (await custody.decide(() => custody.catalog.incidents.get(incident)));
  if (!holding) return undefined;
  const artifacts = keptArtifacts(holding);
  const away = outOfReach(custody, holding, artifacts);
  if (away) return away;
  const absent = artifacts.filter((each) => isAwaited(custody, holding, each));
  const awaited = await custody.decide(() => absent.find((each) => !placeOf(holding, each)));
  if (awaited) return notYet(awaited);
  const [placed] = artifacts.flatMap((each) => placeOf(holding, each) ?? []);
  try {
    if (placed) await custody.store?.standingOf(placed, PROBE_MS);
  } catch (error) {
    if (codeOf(error) === 'STORE_FAILED') return failing(error);
  }
  return undefined;
}
