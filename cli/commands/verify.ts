import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { isArchive, MANIFEST } from '../../console/cases/bundle/manifest.js';
import { readFirstKeys } from '../../console/fleet/enrolment.js';
import { type Finding, verifyCustody } from '../../console/verify.js';
import { witnessesSchema } from '../../core/config/custody.js';
import { loadPart, loadPlaces, type Places } from '../../core/config/load.js';
import { section } from '../../core/config/values.js';
import { vaultSchema } from '../../core/config/vault.js';
import { CustosError } from '../../core/errors.js';
import { readUserText } from '../../core/text.js';
import { counted } from '../../core/words.js';
import { readGivenKey } from '../../recorder/keys.js';
import { CONSOLE } from '../../recorder/orders.js';
import { listWriters, logFolder } from '../../recorder/read.js';
import { MAX_CHECKPOINT_BYTES } from '../../recorder/verify/checkpoint.js';
import { COSIGNATURE_V1 } from '../../recorder/verify/cosignature.js';
import { lineageOf } from '../../recorder/verify/lineage.js';
import type { VerifierKey } from '../../recorder/verify/note.js';
import { MAX_PROOF_BYTES, openProof } from '../../recorder/verify/record-proof.js';
import { findLogs, writersWithoutLog } from '../../recorder/verify-all.js';
import { openStore } from '../../vault/s3/open.js';
import { type Common, report } from '../output.js';

type Options = Common & { key?: string[]; checkpoint?: string[]; witness?: string[]; identity?: string };

export async function run(path: string | undefined, options: Options): Promise<boolean> {
  const keys = options.key?.map((given) => readGivenKey(given, '--key'));
  if (path !== undefined) refuseRepacked(path);
  const isCase = path !== undefined && isArchive(path);
  // A check that was asked for must not be passed over in silence.
  const unused = (isCase ? (['checkpoint', 'witness'] as const) : (['identity'] as const)).find(
    (name) => options[name],
  );
  if (unused) throw new CustosError('USAGE', `--${unused} is ${isCase ? 'not' : 'only'} for a case. Leave it out.`);
  if (isCase) return (await import('../verify-case.js')).reportCase(path, keys, options);
  const places = path === undefined || (!keys && existsSync(options.config)) ? loadPlaces(options.config) : undefined;
  if (path !== undefined && statSync(path, { throwIfNoEntry: false })?.isFile())
    return verifyProof(path, keys ?? (await keysOf(places)), options);
  const found = findLogs(path ?? (places?.dataDir as string), places);
  if (!keys && !existsSync(found.keysDir)) {
    throw new CustosError(
      'USAGE',
      `There are no keys in ${found.keysDir}. Give each writer's verifier key with --key, or the configuration with -c.`,
    );
  }
  const kept = (options.checkpoint ?? []).map((file) => ({
    file,
    note: `${readUserText(file, 'the checkpoint', MAX_CHECKPOINT_BYTES).trim()}\n`,
  }));
  const configured = (): string[] =>
    places?.dataDir === found.dataDir
      ? loadPart(options.config, z.object({ witnesses: witnessesSchema })).witnesses.map(({ key }) => key)
      : [];
  const witnesses = (options.witness ?? configured()).map((given) =>
    readGivenKey(given, "the witness's key", COSIGNATURE_V1),
  );
  const vault =
    places?.dataDir === found.path ? loadPart(options.config, z.object({ vault: section(vaultSchema) })).vault : {};
  const store = await openStore(vault.s3);
  let ok = true;
  const witnessed: string[] = [];
  for await (const result of verifyCustody(found, { keys, kept, witnesses }, store)) {
    ok &&= result.ok;
    if ('witnessed' in result) witnessed.push(`${result.witnessed} of the ${result.log}'s`);
    const { fault, ...rest } = { fault: undefined, ...result };
    await report(options, { ...rest, ...fault }, () => words(result, found.named, witnessed));
  }
  store?.close();
  for (const writer of keys ? [] : writersWithoutLog(found)) {
    process.stderr.write(
      `Note: there is a key for "${writer}" but no log. Either it has never run here, or its log was removed.\n`,
    );
  }
  return ok;
}

/** A case that was unpacked or wrapped on its way would be taken for a log or a proof, and fail as one. */
function refuseRepacked(path: string): void {
  const stat = statSync(path, { throwIfNoEntry: false });
  const refuse = (what: string): Error => new CustosError('USAGE', `${path}: ${what}`);
  if (!stat && /\.(tar|tlog-proof)$/.test(path)) throw refuse('no such file. Check the path.');
  if (stat?.isDirectory() && existsSync(join(path, MANIFEST)))
    throw refuse('this is an unpacked case. Give the tar file as it was exported.');
  if (stat?.isFile() && stat.size > MAX_PROOF_BYTES && !isArchive(path))
    throw refuse('this is neither a case nor a proof. If it is compressed or encrypted, open it first.');
}

/** All the keys that this data folder's logs have had. */
async function keysOf(places: Places | undefined): Promise<VerifierKey[]> {
  if (!places)
    throw new CustosError(
      'USAGE',
      "Give the verifier key of the proof's log with --key, or the configuration with -c.",
    );
  const writers = listWriters(places.dataDir);
  const keys = await readFirstKeys(places, writers);
  return writers.flatMap((writer, at) => lineageOf(logFolder(places.dataDir, writer), keys.slice(at, at + 1)).all);
}

async function verifyProof(file: string, keys: readonly VerifierKey[], options: Common): Promise<boolean> {
  const opened = openProof(`${readUserText(file, 'the proof', MAX_PROOF_BYTES).trim()}\n`, keys);
  if ('problem' in opened) {
    await report(
      options,
      { check: 'proof', ok: false, file, message: opened.problem },
      () => `${file}: FAILED: ${opened.problem}`,
    );
    return false;
  }
  const {
    line: record,
    checkpoint: { origin, size },
  } = opened;
  await report(
    options,
    { check: 'proof', ok: true, file, origin, size, record },
    () => `${file}: OK, this is one of the ${counted(size, 'record')} that ${origin} signed:\n${record}`,
  );
  return true;
}

function words(result: Finding, inDataFolder: boolean, witnessed: readonly string[]): string {
  if ('check' in result) {
    if (result.check === 'alarm')
      return `${result.log}: FAILED: the console raised an alarm at ${result.time}: ${result.message}`;
    if (result.check === 'vault')
      return result.ok
        ? `vault: OK, ${counted(result.masters, 'master')} as sealed${result.awaited ? `, and ${result.awaited} not checked: still on a worker's disk` : ''}`
        : `vault: FAILED: ${result.file}: ${result.message}`;
    return `witness ${result.witness}: ${result.ok ? `OK, cosigned ${counted(result.size, 'record')} of the console at ${result.time}` : `FAILED: ${result.message}`}`;
  }
  if (!result.ok) {
    const { message, file, line } = result.fault;
    return `${result.log}: FAILED: ${message}${line === undefined ? '' : ` (${file}:${line})`}`;
  }
  const { log, records, uncovered, adopted, tornBytes, keptCheckpoints } = result;
  const expired = (result.expired ?? []).reduce((sum, { first, end }) => sum + end - first, 0);
  return [
    `${log}: OK, ${counted(records, 'record')}`,
    uncovered === 0 ? 'all under a signed checkpoint' : `${uncovered} not yet covered by a checkpoint`,
    ...(expired > 0
      ? [`${expired} expired ${inDataFolder ? "on the console's order" : "by its writer's word alone"}`]
      : []),
    ...(adopted > 0 ? [`${adopted} signed only after a restart`] : []),
    ...(log === CONSOLE && witnessed.length > 0 ? [`witness to ${witnessed.join(' and ')}`] : []),
    ...(keptCheckpoints > 0 ? [`consistent with ${counted(keptCheckpoints, 'kept checkpoint')}`] : []),
    ...(tornBytes > 0 ? [`then an unfinished line of ${counted(tornBytes, 'byte')}`] : []),
  ].join(', ');
}
