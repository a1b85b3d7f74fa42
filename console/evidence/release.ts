import { pipeline } from 'node:stream/promises';
import { pack } from 'tar-stream';
import type { Artifact } from '../../vault/catalog.js';
import { type Bytes, seal } from '../../vault/seal.js';
import { act, authorize, holdingOf } from '../access/authorize.js';
import { type Outcome, twoParty } from '../access/requests.js';
import { termsFor, wholeEvidence } from './destroy.js';
import { checkArtifacts, plainBytes, type Reader, readEntry } from './open.js';

/** Hands an incident's evidence to someone outside: a tar, compressed, then encrypted to their age key. */
export async function release(
  reader: Reader,
  reason: string,
  recipient: string,
): Promise<Outcome & { readonly archive?: Bytes }> {
  const { custody, person, incident } = reader;
  const action = 'evidence.release';
  const [outcome, artifacts] = await act(custody, person, action, { incident }, async () => {
    const all = wholeEvidence(holdingOf(custody, incident));
    for (const artifact of all) authorize(custody, person, action, { incident, class: artifact.class });
    const reads = all.map((artifact) => readEntry(reader, artifact, 'release'));
    const asked = { action, incident, reason, terms: { ...termsFor(all), recipient } } as const;
    const made = await twoParty(custody, person, asked, (approved) => [
      { type: 'evidence.released', ...approved, incident, recipient },
      ...reads,
    ]);
    return [made, all] as const;
  });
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
