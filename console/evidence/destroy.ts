import { messageOf } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import type { ConsoleEntry, Destroyed, Terms } from '../../recorder/entries/console.js';
import { type Artifact, type Holding, keptArtifacts } from '../../vault/catalog.js';
import { act, holdingOf } from '../access/authorize.js';
import type { Person } from '../access/people.js';
import { Refusal } from '../access/refusal.js';
import { type Outcome, twoParty } from '../access/requests.js';
import type { Custody } from '../custody.js';
import { isAwaited, outOfReach } from '../store/reading.js';
import { type Removal, removalOf, waitingFor } from '../store/removal.js';

const ARTIFACTS_PER_RECORD = 100;

/** The artifacts that a second person is asked about. If they change, so does the action. */
export function termsFor(artifacts: readonly Artifact[]): Terms {
  const listing = artifacts.map(({ name, sha256 }) => `${sha256}  ${name}\n`).sort();
  return { artifacts: artifacts.length, sha256: sha256(listing.join('')) };
}

/** All that a closed incident still has. */
export function wholeEvidence(holding: Holding): Artifact[] {
  const artifacts = keptArtifacts(holding);
  if (!holding.closed) throw new Refusal(409, 'open', 'This incident is still open. Wait until it has closed.');
  if (artifacts.length === 0) throw new Refusal(410, 'unknown', 'This incident has no evidence left.');
  return artifacts;
}

/** The hashes of what is about to go, in pieces that each fit a record. */
export function describeDestroyed(incident: string, artifacts: readonly Artifact[]): Destroyed[] {
  const all = artifacts.map(({ name, sha256, stored }) => ({ name, sha256, stored: stored.sha256 }));
  return Array.from({ length: Math.ceil(all.length / ARTIFACTS_PER_RECORD) }, (_, piece) => ({
    incident,
    artifacts: all.slice(piece * ARTIFACTS_PER_RECORD, (piece + 1) * ARTIFACTS_PER_RECORD),
  }));
}

/** `removal` says what the masters wait for, if the deletion is on record and the store still has them. */
export async function deleteEvidence(
  custody: Custody,
  person: Person,
  incident: string,
  reason: string,
): Promise<Outcome & { readonly removal?: Removal | undefined }> {
  const { awaited, ...outcome } = await recordDeletion(custody, person, incident, reason);
  if (!outcome.done) return outcome;
  await custody.keeper?.settle(incident);
  const holding = custody.catalog.incidents.get(incident);
  return {
    ...outcome,
    removal: (holding && removalOf(custody, holding)) ?? (awaited ? waitingFor('store') : undefined),
  };
}

function recordDeletion(
  custody: Custody,
  person: Person,
  incident: string,
  reason: string,
): Promise<Outcome & { readonly awaited?: boolean }> {
  const action = 'evidence.delete';
  return act(custody, person, action, { incident }, async () => {
    const holding = holdingOf(custody, incident);
    const artifacts = wholeEvidence(holding);
    const away = outOfReach(custody, holding, artifacts);
    if (away) throw away;
    const [first, ...rest] = describeDestroyed(incident, artifacts) as [Destroyed, ...Destroyed[]];
    const outcome = await twoParty(
      custody,
      person,
      { action, incident, reason, terms: termsFor(artifacts) },
      (approved) => [
        { type: 'evidence.deleted', ...approved, ...first },
        ...rest.map((piece): ConsoleEntry => ({ type: 'evidence.deleted', ...approved, ...piece })),
      ],
    );
    if (!outcome.done) return outcome;
    await custody.catalog.catchUp();
    const awaited = artifacts.some((artifact) => isAwaited(custody, holding, artifact));
    await removeDestroyed(custody, holding).catch((error: unknown) => {
      throw new Refusal(
        500,
        'not-removed',
        `The deletion is on record, and the console will keep trying it: ${messageOf(error)}.`,
      );
    });
    return { ...outcome, awaited };
  });
}

const removed = new WeakSet<Artifact>();

/** Removes from this host's disk the masters whose removal is on record. Run again, it finishes what a crash or a failing disk interrupted. */
export async function removeDestroyed({ vault, state }: Custody, holding: Holding): Promise<void> {
  if (state.tables.holds.has(holding.id)) return;
  for (const artifact of holding.artifacts.values()) {
    if (!holding.destroyed.has(artifact.stored.sha256) || removed.has(artifact)) continue;
    await vault.remove(holding.id, artifact.name);
    removed.add(artifact);
  }
}
