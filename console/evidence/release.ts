import { pipeline } from 'node:stream/promises';
import { pack } from 'tar-stream';
import type { Terms } from '../../recorder/entries/console.js';
import type { Artifact } from '../../vault/catalog.js';
import { type Bytes, seal } from '../../vault/seal.js';
import { act, authorize, holdingOf } from '../access/authorize.js';
import { approvalOf, type Outcome, twoParty } from '../access/requests.js';
import { obstacleTo } from '../store/reading.js';
import { termsFor, wholeEvidence } from './destroy.js';
import { checkArtifacts, plainBytes, type Reader, readEntry } from './open.js';

interface Order {
  readonly reason: string;
  /** Part of the terms, and of the record. */
  readonly form: { readonly recipient: string | undefined; readonly as?: 'case' };
  readonly terms?: Terms;
  /** Throws whatever else would stop this release. */
  readonly rehearse?: () => Promise<unknown>;
}

/**
 * Asks for a release or, once it is approved, records it and the reading of each artifact, which it gives checked.
 * The checks come first, so that a release that cannot be made keeps its approval, and is not on record as made.
 */
export async function approveRelease(
  reader: Reader,
  { reason, form, terms: more, rehearse }: Order,
): Promise<Outcome & { readonly artifacts: Artifact[] }> {
  const { custody, person, incident } = reader;
  const action = 'evidence.release';
  const obstacle = await obstacleTo(custody, incident);
  // The checks are slow and hold up no other decision, so all is decided again after them.
  for (let checked: Artifact[] = []; ; ) {
    const { artifacts, outcome } = await act(custody, person, action, { incident }, async () => {
      const artifacts = wholeEvidence(holdingOf(custody, incident));
      for (const artifact of artifacts) authorize(custody, person, action, { incident, class: artifact.class });
      const reads = artifacts.map((artifact) => readEntry(reader, artifact, form.as ?? 'release'));
      if (obstacle) throw obstacle;
      const terms = { ...termsFor(artifacts), ...form, ...more, recipient: form.recipient ?? 'none: not encrypted' };
      const asked = { action, incident, reason, terms } as const;
      if (approvalOf(custody, person, asked) && artifacts.some((each) => !checked.includes(each))) return { artifacts };
      const outcome = await twoParty(custody, person, asked, (approved) => [
        { type: 'evidence.released', ...approved, incident, ...form },
        ...reads,
      ]);
      return { artifacts, outcome };
    });
    if (outcome) return { ...outcome, artifacts };
    await checkArtifacts(reader, artifacts);
    await rehearse?.();
    checked = artifacts;
  }
}

/** Hands an incident's evidence to someone outside: a tar, compressed, then encrypted to their age key. */
export async function release(
  reader: Reader,
  reason: string,
  recipient: string,
): Promise<Outcome & { readonly archive?: Bytes }> {
  const { artifacts, ...outcome } = await approveRelease(reader, { reason, form: { recipient } });
  if (!outcome.done) return outcome;
  return { ...outcome, archive: seal(tarOf(reader, artifacts), recipient) };
}

async function* tarOf(reader: Reader, artifacts: readonly Artifact[]): Bytes {
  const archive = pack();
  const fill = async (): Promise<void> => {
    for (const artifact of artifacts) {
      const header = { name: `${reader.incident}/${artifact.name}`, size: artifact.size, mode: 0o600 };
      await pipeline(plainBytes(reader, artifact), archive.entry({ ...header, mtime: new Date(artifact.sealedAt) }));
    }
    const sums = artifacts.map(({ sha256, name }) => `${sha256}  ${reader.incident}/${name}\n`);
    archive.entry({ name: 'SHA256SUMS', mode: 0o600 }, sums.join(''));
    archive.finalize();
  };
  fill().catch((error: Error) => archive.destroy(error));
  yield* archive as Bytes;
}
