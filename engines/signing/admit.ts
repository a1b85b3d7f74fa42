import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import type { Config } from '../../core/config/load.js';
import { writerOf } from '../../core/config/writers.js';
import { writeDurably } from '../../core/durable.js';
import { CustosError, messageOf } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import { clip, parseUserJson, readUserText } from '../../core/text.js';
import type { RulesEntry, SignedRules } from '../../recorder/entries/common.js';
import type { Recorder } from '../../recorder/log.js';
import { findLast, logFolder } from '../../recorder/read.js';
import { formatVerifierKey, parseVerifierKey } from '../../recorder/verify/note.js';
import { listParts, type Parts, type Process, partsOf } from './parts.js';
import { readSignature, signersOf, trustedSigners } from './signature.js';

/** Restates the last signed `rules.loaded` record, which may lie far back in the log, or have expired. */
const FLOOR_FILE = 'signed.json';
const SEARCHED_SEGMENTS = 4;
const RETRY_MS = 250;

const floorSchema = z.object({
  version: z.number(),
  signed: z.string(),
  trusted: z.array(z.string()),
  required: z.number(),
});
type Floor = z.output<typeof floorSchema>;

const folderOf = (config: Config, process: Process): string =>
  logFolder(config.dataDir, process === 'console' ? process : writerOf(config, process));
const floorPath = (config: Config, process: Process): string => join(folderOf(config, process), FLOOR_FILE);

async function readFloor(config: Config, process: Process): Promise<Floor | undefined> {
  const [path, folder] = [floorPath(config, process), folderOf(config, process)];
  if (existsSync(path)) {
    const floor = floorSchema.safeParse(parseUserJson(readUserText(path, 'the version in force'), path));
    if (floor.success) return floor.data;
    throw new CustosError('POLICY_INVALID', `${path}: this file was changed. Restore it from a backup.`);
  }
  if (!config.signing || !existsSync(folder)) return undefined;
  return floorSchema.safeParse(await findLast(folder, 'rules.loaded', SEARCHED_SEGMENTS)).data;
}

/** The signed version that a process may load, or undefined where none is needed. It throws for any other, and writes nothing. */
export async function checkRules(config: Config, process: Process, parts: Parts): Promise<SignedRules | undefined> {
  const { signing } = config;
  const floor = await readFloor(config, process);
  if (!signing && !floor) return undefined;
  if (!signing) {
    const cure = `Put "signing" back. To go without signatures from now on, remove ${floorPath(config, process)}.`;
    throw new CustosError('POLICY_INVALID', `${config.file}: the ${process} has been running a signed policy. ${cure}`);
  }
  const refuse = (problem: string): Error => new CustosError('POLICY_INVALID', `${signing.signature}: ${problem}`);
  const cure = 'Have it signed with "custos policy sign --key FILE".';
  const trusted = trustedSigners(signing);
  if (!existsSync(signing.signature)) throw refuse(`there is no such file, so the policy is not signed. ${cure}`);
  const signature = readSignature(signing.signature);
  const { version, listing, text } = signature;
  const listed = new Map([...listing.matchAll(/^(\S+) {2}(\S+)$/gm)].map(([, hash, name]) => [name, hash]));
  const changed = [...parts].flatMap(([name, hash]) => (listed.get(name) === hash ? [] : name));
  if (changed.length > 0) throw refuse(`what was signed differs in ${changed.join(', ')}. ${cure}`);
  const signers = signersOf(signature, trusted);
  if (signers.length < signing.required)
    throw refuse(
      `version ${version} has ${signers.length} of the ${signing.required} signatures that it needs. ${cure}`,
    );
  const signed = sha256(text);
  if (floor && signed !== floor.signed) {
    if (version <= floor.version)
      throw refuse(
        `version ${version} is not newer than ${floor.version}, which the ${process} has loaded. To go back to it, sign it again with --new-version.`,
      );
    // Otherwise whoever can edit the file would only have to name signers of their own in it.
    const earlier = floor.trusted.map((key) => parseVerifierKey(key, floorPath(config, process)));
    if (signersOf(signature, earlier).length < floor.required)
      throw refuse(`"signing" has changed, so ${floor.required} of the earlier signers must sign too. ${cure}`);
  }
  const { required } = signing;
  return {
    version,
    signed,
    required,
    signers: signers.map(({ name }) => name),
    trusted: trusted.map(formatVerifierKey),
  };
}

/**
 * Checks a process's rules, and records the load or the refusal. `policyHash` is that of the policy files
 * as it has loaded them. An unsigned load by the gateway has its `policy.loaded` record, and needs no other.
 */
export async function admitRules(
  config: Config,
  process: Process,
  log: Recorder<RulesEntry>,
  policyHash?: string,
): Promise<void> {
  const parts = partsOf(config, process, policyHash);
  const rules = sha256(listParts(parts));
  const signed = await checkRules(config, process, parts).catch(async (error: unknown) => {
    await log.append({ type: 'rules.refused', rules, reason: clip(messageOf(error), 1024) }).catch(() => {});
    throw error;
  });
  const entry = { type: 'rules.loaded', rules, ...signed } as const;
  const path = floorPath(config, process);
  if (signed && !(existsSync(path) && (await readFloor(config, process))?.signed === signed.signed)) {
    await log.append(entry);
    await writeDurably(path, `${JSON.stringify(signed)}\n`, 0o640);
  } else if (process === 'worker') {
    // It must start on a full disk too, since containment cannot wait for room.
    const keepTrying = (): void => void log.append(entry).catch(() => setTimeout(keepTrying, RETRY_MS).unref());
    keepTrying();
  } else if (signed || process === 'console') await log.append(entry);
}
