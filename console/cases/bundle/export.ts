import { pipeline } from 'node:stream/promises';
import { pack } from 'tar-stream';
import { CustosError } from '../../../core/errors.js';
import { signNote } from '../../../recorder/keys.js';
import { formatProof } from '../../../recorder/prove.js';
import type { Artifact } from '../../../vault/catalog.js';
import { type Bytes, encrypt, measure } from '../../../vault/seal.js';
import type { Outcome } from '../../access/requests.js';
import { plainBytes, type Reader } from '../../evidence/open.js';
import { approveRelease } from '../../evidence/release.js';
import type { CaseIndex } from '../case-index.js';
import { certification } from './certification.js';
import { type Case, gather } from './gather.js';
import { FORMAT, MANIFEST, type Manifest, PLACES, SIGNATURE, statementOf } from './manifest.js';
import { custodyHistory, type Exported, report } from './report.js';

export interface ExportOrder {
  readonly reason: string;
  readonly recipient?: string | undefined;
  readonly inferred?: boolean | undefined;
}

/** A case leaves Custos, so it is a release: it takes a grant, and a second person's approval of these very terms. */
export async function exportCase(
  reader: Reader,
  index: CaseIndex,
  { reason, recipient, inferred = false }: ExportOrder,
): Promise<Outcome & { readonly archive?: Bytes }> {
  const { artifacts, ...outcome } = await approveRelease(reader, {
    reason,
    form: { as: 'case', recipient },
    terms: { records: inferred ? 'linked and inferred' : 'linked' },
    rehearse: () => gather(reader, index, inferred),
  });
  if (!outcome.done) return outcome;
  // Again, since the case holds the record of its own export.
  const gathered = await gather(reader, index, inferred);
  const release = gathered.entries.find(({ record }) => record.approval === outcome.request.id)?.record;
  if (!release)
    throw new CustosError(
      'LOG_DAMAGED',
      'The index lacks the record of this export. Delete dataDir/index, and ask again.',
    );
  return {
    ...outcome,
    archive: archiveOf(reader, { ...gathered, artifacts, release, request: outcome.request, recipient }),
  };
}

function* smallParts(exported: Exported): Generator<[name: string, content: string | Buffer]> {
  yield ['report.html', report(exported)];
  yield ['certification.txt', certification(exported)];
  yield ['custody.txt', custodyHistory(exported)];
  yield* provenParts(exported);
}

function* provenParts({ logs, policies }: Case): Generator<[string, string | Buffer]> {
  for (const { log, key, proofs } of logs) {
    yield [`keys/${log}.vkey`, `${key}\n`];
    yield [PLACES.checkpoint(log), proofs[0]?.note ?? ''];
    yield [PLACES.records(log), proofs.map(({ line }) => `${line}\n`).join('')];
    for (const proof of proofs) yield [PLACES.proof(`${log}-${proof.seq}`), formatProof(proof)];
  }
  for (const { hash, parts } of policies)
    for (const { name, content } of parts) yield [PLACES.policy(hash) + name, content];
}

/** The manifest comes last, since an encrypted artifact's hash is known only once it has gone by. */
async function* archiveOf(reader: Reader, exported: Exported): Bytes {
  const { logs, notes, artifacts, release, recipient } = exported;
  const [archive, parts, mtime] = [pack(), [] as Manifest['parts'], new Date(release.time)];
  const add = async (name: string, size: number, content: Bytes | Buffer[]): Promise<void> => {
    const { bytes, digest } = measure(content);
    await pipeline(bytes, archive.entry({ name, size, mtime, mode: 0o600 }));
    parts.push({ name, ...digest() });
  };
  const addWhole = (name: string, content: string | Buffer): Promise<void> =>
    add(name, Buffer.byteLength(content), [Buffer.from(content)]);
  const addArtifact = async (artifact: Artifact): Promise<void> => {
    const plain = { bytes: plainBytes(reader, artifact), size: artifact.size };
    const { bytes, size } = recipient ? await encrypt(plain.bytes, plain.size, recipient) : plain;
    await add(PLACES.artifact(artifact.name, recipient !== undefined), size, bytes);
  };
  const fill = async (): Promise<void> => {
    for (const [name, content] of smallParts(exported)) await addWhole(name, content);
    for (const artifact of artifacts) await addArtifact(artifact);
    const manifest: Manifest = {
      format: FORMAT,
      incident: reader.incident,
      export: release.id,
      recipient,
      logs: logs.map(({ proofs: _, ...log }) => log),
      notes,
      parts,
    };
    const bytes = Buffer.from(`${JSON.stringify(manifest, null, 1)}\n`);
    await addWhole(MANIFEST, bytes);
    await addWhole(SIGNATURE, signNote(statementOf(bytes), reader.custody.signer));
    archive.finalize();
  };
  fill().catch((error: Error) => archive.destroy(error));
  yield* archive as Bytes;
}
