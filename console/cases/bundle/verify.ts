import { messageOf } from '../../../core/errors.js';
import { parseOrNot } from '../../../core/outside.js';
import { policyVersion } from '../../../engines/version.js';
import { CONSOLE } from '../../../recorder/orders.js';
import { followRotations, openRotation, sameKey } from '../../../recorder/verify/lineage.js';
import { openNote, parseVerifierKey, type VerifierKey } from '../../../recorder/verify/note.js';
import { openProof } from '../../../recorder/verify/record-proof.js';
import type { Fact } from '../records.js';
import { MANIFEST, type Manifest, manifestSchema, PLACES, SIGNATURE, statementOf } from './manifest.js';
import { type Part, unpack } from './unpack.js';

export interface CaseTrust {
  /** Without them, the case's own are used. */
  readonly keys: readonly VerifierKey[] | undefined;
  /** The recipient's age key. */
  readonly identity?: string | undefined;
  readonly onBytes?: (count: number) => void;
}

export interface GoodCase {
  readonly ok: true;
  readonly incident: string;
  /** Whether a key from outside the case vouches for it. */
  readonly trusted: boolean;
  readonly parts: number;
  readonly artifacts: number;
  /** Encrypted artifacts whose plain bytes could not be compared with their records. */
  readonly unopened: number;
  /** `trusted` is false for a log whose key has only the console's word. */
  readonly logs: readonly {
    readonly log: string;
    readonly key: string;
    readonly records: number;
    readonly trusted: boolean;
  }[];
  readonly notes: readonly string[];
}

export type CaseReport = GoodCase | { readonly ok: false; readonly problems: readonly string[] };

type Parts = ReadonlyMap<string, Part>;

/** Checks a case by itself: its signature, every part, every record's proof, and the artifacts and policies against those records. */
export async function verifyCase(file: string, { keys, identity, onBytes = () => {} }: CaseTrust): Promise<CaseReport> {
  try {
    const parts = await unpack(file, identity, onBytes).catch((error: unknown) =>
      fail(`it cannot be read as a case: ${messageOf(error)}`),
    );
    const { manifest, logs } = openManifest(parts, keys);
    const changed = changesTo(manifest, parts);
    if (changed.length > 0) return { ok: false, problems: changed };
    const records = logs.map(({ log, verifier }) => provenRecords(parts, log, verifier));
    const facts = records.flat();
    if (
      !facts.some(
        ({ id, type, incident }) =>
          id === manifest.export && type === 'evidence.released' && incident === manifest.incident,
      )
    )
      fail('the record of its export is not in it');
    checkPolicies(parts, facts, manifest);
    return {
      ok: true,
      incident: manifest.incident,
      trusted: keys !== undefined,
      parts: parts.size,
      ...checkArtifacts(parts, facts, manifest),
      logs: logs.map(({ log, key, trusted }, at) => ({ log, key, trusted, records: records[at]?.length ?? 0 })),
      notes: manifest.notes,
    };
  } catch (error) {
    return { ok: false, problems: [messageOf(error)] };
  }
}

function fail(problem: string): never {
  throw new Error(problem);
}

function contentOf(parts: Parts, name: string): Buffer {
  return parts.get(name)?.content ?? fail(`${name} is missing`);
}

type KeyedLog = Manifest['logs'][number] & { readonly verifier: VerifierKey; readonly trusted: boolean };

function openManifest(parts: Parts, given: CaseTrust['keys']): { manifest: Manifest; logs: KeyedLog[] } {
  const bytes = contentOf(parts, MANIFEST);
  const manifest =
    manifestSchema.safeParse(parseOrNot(bytes.toString())).data ??
    fail(`${MANIFEST} is not a manifest that this release can read`);
  const logs = manifest.logs.map((each): KeyedLog => {
    const verifier = parseVerifierKey(each.key, MANIFEST);
    const forIt = given?.filter(({ name }) => name.endsWith(`/${each.log}`)) ?? [];
    const { current } = followRotations(
      each.rotations.flatMap((note) => openRotation(() => note)),
      forIt,
    );
    const trusted = current.some((key) => sameKey(key, verifier));
    if (forIt.length > 0 && !trusted)
      fail(
        `the ${each.log}'s records are under another key than the one given: ${each.key}. If that key has been rotated since, give the one of that time`,
      );
    return { ...each, verifier, trusted };
  });
  const signer = logs.find(({ log }) => log === CONSOLE) ?? fail("it has none of the console's records");
  if (given && !signer.trusted)
    fail("the console signs a case, and its key is not among those given. Add --key with the console's .vkey");
  const opened = openNote(contentOf(parts, SIGNATURE).toString(), [signer.verifier]);
  if ('problem' in opened) fail(`${SIGNATURE}: ${opened.problem}`);
  const [, signatures] = contentOf(parts, SIGNATURE).toString().split('\n\n');
  if (opened.text !== statementOf(bytes) || signatures?.trimEnd().includes('\n'))
    fail(`${MANIFEST} is not the one that the console signed, or ${SIGNATURE} was added to`);
  return { manifest, logs };
}

function changesTo(manifest: Manifest, parts: Parts): string[] {
  const listed = new Set([MANIFEST, SIGNATURE, ...manifest.parts.map(({ name }) => name)]);
  return [
    ...manifest.parts.flatMap(({ name, sha256 }) =>
      parts.get(name)?.sha256 === sha256 ? [] : `${name} ${parts.has(name) ? 'was changed' : 'is missing'}`,
    ),
    ...[...parts.keys()].flatMap((name) => (listed.has(name) ? [] : `${name} was added`)),
  ];
}

/** The console's signature alone is not enough: each record must be in the tree that its own writer signed. */
function provenRecords(parts: Parts, log: string, key: VerifierKey): Fact[] {
  const checkpoint = contentOf(parts, PLACES.checkpoint(log)).toString();
  const lines = contentOf(parts, PLACES.records(log)).toString().split('\n').filter(Boolean);
  return lines.map((line, at) => {
    const record = parseOrNot(line) as Fact | undefined;
    if (record?.id !== `${log}-${record?.seq}` || !key.name.endsWith(`/${log}`))
      fail(`${PLACES.records(log)}:${at + 1} is no record of that log`);
    const opened = openProof(contentOf(parts, PLACES.proof(record.id)).toString(), [key], Buffer.from(line));
    if ('problem' in opened) fail(`${record.id}: ${opened.problem}`);
    if (opened.checkpoint.note !== checkpoint) fail(`${record.id}: its proof is not to ${PLACES.checkpoint(log)}`);
    return record;
  });
}

function checkArtifacts(
  parts: Parts,
  facts: readonly Fact[],
  { incident, recipient }: Manifest,
): Pick<GoodCase, 'artifacts' | 'unopened'> {
  const own = facts.filter((fact) => fact.incident === incident);
  const sealed = own.filter(({ id, type }) => type === 'artifact.sealed' && id.startsWith('worker'));
  const gone = own
    .filter(({ type }) => type === 'evidence.deleted' || type === 'evidence.expired')
    .flatMap(({ artifacts }) => artifacts as { name: string }[]);
  const placeOf = ({ artifact }: Fact): string => PLACES.artifact(String(artifact), recipient !== undefined);
  const absent = sealed.find((fact) => !parts.has(placeOf(fact)) && !gone.some(({ name }) => name === fact.artifact));
  if (absent) fail(`${placeOf(absent)} is missing, and ${absent.id} says that it was sealed`);
  const artifacts = [...parts].filter(([name]) => name.startsWith('artifacts/'));
  for (const [name, { sha256, plain }] of artifacts) {
    const [record, found] = [sealed.find((fact) => placeOf(fact) === name), recipient ? plain : sha256];
    if (!record) fail(`${name} has no record of its capture`);
    if (found === '') fail(`${name} does not open with the key that was given`);
    if (found !== undefined && found !== record.sha256)
      fail(`${name} does not match the hash that ${record.id} recorded at capture`);
  }
  return {
    artifacts: artifacts.length,
    unopened: recipient ? artifacts.filter(([, { plain }]) => plain === undefined).length : 0,
  };
}

function checkPolicies(parts: Parts, facts: readonly Fact[], { notes }: Manifest): void {
  for (const hash of new Set(facts.flatMap(({ policy }) => (typeof policy === 'string' ? policy : [])))) {
    const folder = PLACES.policy(hash);
    const files = [...parts].flatMap(([name, { content }]) =>
      name.startsWith(folder) && content ? { name: name.slice(folder.length), content } : [],
    );
    if (files.length === 0 && notes.some((note) => note.includes(hash))) continue;
    if (policyVersion(files).hash !== hash) fail(`${folder} is not the policy that the records name`);
  }
}
