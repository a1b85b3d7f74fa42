import { createHash } from 'node:crypto';
import { classNamed } from '../../core/config/classes.js';
import { DEFAULT_CLASS } from '../../core/config/custody.js';
import { CustosError, messageOf } from '../../core/errors.js';
import { type Masker, maskerFor } from '../../core/mask.js';
import { clip } from '../../core/text.js';
import type { ConsoleEntry } from '../../recorder/entries/console.js';
import { checkMaster } from '../../vault/audit.js';
import { type Artifact, keptArtifacts } from '../../vault/catalog.js';
import { keyFiles } from '../../vault/keys.js';
import { type Bytes, unseal } from '../../vault/seal.js';
import { authorize, grantOf, holdingOf } from '../access/authorize.js';
import { nameOf, type Person } from '../access/people.js';
import { Refusal } from '../access/refusal.js';
import type { Custody } from '../custody.js';
import { masterOf } from '../store/reading.js';
import type { Witness } from '../witness/witness.js';

/** A person at one incident's evidence. */
export interface Reader {
  readonly custody: Custody;
  readonly witness: Witness;
  readonly person: Person;
  readonly incident: string;
}

/** For whatever shows an artifact's content, short of a working copy. */
export function maskerOf({ custody }: Reader, artifact: Artifact): Masker {
  return maskerFor(classNamed(custody.config, artifact.class)?.mask ?? []);
}

/** Authorizes a decryption, and gives the record that must come before it. Call it inside `decide`. */
export function readEntry({ custody, person, incident }: Reader, artifact: Artifact, purpose: string): ConsoleEntry {
  const grant = grantOf(custody, person, incident)?.id as string;
  const { name, sha256, class: dataClass = DEFAULT_CLASS } = artifact;
  authorize(custody, person, 'evidence.read', { incident, class: artifact.class });
  if (!custody.identities.has(dataClass)) {
    const path = keyFiles(custody.config.keysDir, artifact.class).identity;
    throw new Refusal(503, 'no-key', `The console does not have ${path}. Put it there, and restart the console.`);
  }
  return {
    type: 'evidence.read',
    by: nameOf(person),
    incident,
    artifact: name,
    sha256,
    class: dataClass,
    grant,
    purpose,
  };
}

/** Authorizes and records the reading of one artifact, and gives its checked plain bytes. */
export async function openArtifact(
  reader: Reader,
  name: string,
  purpose: string,
): Promise<{ artifact: Artifact; bytes: Bytes }> {
  const { custody, person, incident } = reader;
  const artifact = await custody.decide(async () => {
    const known = custody.catalog.incidents.get(incident)?.artifacts.get(name);
    authorize(custody, person, 'evidence.read', { incident, class: known?.class });
    const kept = keptArtifacts(holdingOf(custody, incident)).find((each) => each === known);
    if (!kept)
      throw new Refusal(known ? 410 : 404, 'unknown', `This incident has no ${name}${known ? ' any more' : ''}.`);
    await custody.record(readEntry(reader, kept, purpose));
    return kept;
  });
  await checkArtifacts(reader, [artifact]);
  return { artifact, bytes: plainBytes(reader, artifact) };
}

/** Before a byte leaves: each master is the one on record, and that record is in the log as it was witnessed. */
export async function checkArtifacts(reader: Reader, artifacts: readonly Artifact[]): Promise<void> {
  const { custody, witness, incident } = reader;
  const vouchFor = witness.voucher();
  for (const artifact of artifacts) {
    const master = masterOf(custody, holdingOf(custody, incident), artifact);
    const problem =
      (await vouchFor(artifact.record)) ??
      (await checkMaster(master, artifact, (error) => error instanceof Refusal))?.message;
    if (problem) throw await damaged(reader, artifact, problem);
  }
}

/**
 * Decrypts an artifact whose reading is on record. The last bytes come only once all match the hash
 * recorded at capture, so nobody ever has the whole of a wrong copy. It ends when the grant does.
 */
export async function* plainBytes(reader: Reader, artifact: Artifact): Bytes {
  const { custody, person, incident } = reader;
  const identity = custody.identities.get(artifact.class ?? DEFAULT_CLASS) as string;
  const hash = createHash('sha256');
  let [size, held]: [number, Uint8Array | undefined] = [0, undefined];
  try {
    for await (const chunk of unseal(masterOf(custody, holdingOf(custody, incident), artifact), identity)) {
      if (!grantOf(custody, person, incident))
        throw new Refusal(403, 'no-grant', 'Your grant ended during the reading.');
      size += chunk.length;
      if (size > artifact.size) break;
      hash.update(chunk);
      if (held) yield held;
      held = chunk;
    }
  } catch (error) {
    throw error instanceof Refusal ? error : await damaged(reader, artifact, `it does not open: ${messageOf(error)}`);
  }
  if (size !== artifact.size || hash.digest('hex') !== artifact.sha256)
    throw await damaged(reader, artifact, 'it does not match the hash that was recorded at capture');
  if (held) yield held;
}

async function damaged({ custody, person, incident }: Reader, { name }: Artifact, problem: string): Promise<Error> {
  const reason = clip(problem, 512);
  await custody.record({ type: 'evidence.damaged', by: nameOf(person), incident, artifact: name, reason });
  return new CustosError('EVIDENCE_DAMAGED', `${incident}/${name}: ${reason}. Run "custos verify".`);
}
