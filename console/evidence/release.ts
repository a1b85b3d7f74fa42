import { pipeline } from 'node:stream/promises';
import { pack } from 'tar-stream';
import type { Terms } from '../../recorder/entries/console.js';
import type { Artifact } from '../../vault/catalog.js';
import { type Bytes, seal } from '../../vault/seal.js';
import { act, authorize, holdingOf } from '../access/authorize.js';
import { type Outcome, twoParty } from '../access/requests.js';
import { obstacleTo } from '../store/reading.js';
import { termsFor, wholeEvidence } from './destroy.js';
import { checkArtifacts, plainBytes, type Reader, readEntry } from './open.js';

/** Asks for a release or, once it is approved, records it and the reading of each artifact. `form` is part of both. */
export async function approveRelease(
  reader: Reader,
  reason: string,
  form: { readonly recipient: string | undefined; readonly as?: 'case' },
  more: Terms = {},
): Promise<Outcome & { readonly artifacts: Artifact[] }> {
  const { custody, person, incident } = reader;
  const action = 'evidence.release';
  const obstacle = await obstacleTo(custody, incident);
  return act(custody, person, action, { incident }, async () => {
    const artifacts = wholeEvidence(holdingOf(custody, incident));
    for (const artifact of artifacts) authorize(custody, person, action, { incident, class: artifact.class });
    const reads = artifacts.map((artifact) => readEntry(reader, artifact, form.as ?? 'release'));
    if (obstacle) throw obstacle;
    const terms = { ...termsFor(artifacts), ...form, ...more, recipient: form.recipient ?? 'none: not encrypted' };
    const outcome = await twoParty(custody, person, { action, incident, reason, terms }, (approved) => [
      { type: 'evidence.released', ...approved, incident, ...form },
      ...reads,
    ]);
    return { ...outcome, artifacts };
  });
}

/** Hands an incident's evidence to someone outside: a tar, compressed, then encrypted to their age key. */
export async function release(
  reader: Reader,
  reason: string,
  recipient: string,
): Promise<Outcome & { readonly archive?: Bytes }> {
  const { artifacts, ...outcome } = await approveRelease(reader, reason, { recipient });
  if (!outcome.done) return outcome;
  await checkArtifacts(reader, artifacts);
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
