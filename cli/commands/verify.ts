import { existsSync } from 'node:fs';
import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { readUserText } from '../../core/text.js';
import { counted } from '../../core/words.js';
import { MAX_CHECKPOINT_BYTES } from '../../recorder/verify/checkpoint.js';
import { parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import { findLogs, type Verified, verifyLogs, writersWithoutLog } from '../../recorder/verify-all.js';
import { type Common, report } from '../output.js';

export async function run(
  path: string | undefined,
  options: Common & { key?: string[]; checkpoint?: string[] },
): Promise<boolean> {
  const keys = options.key?.map(readKey);
  const places = path === undefined || (!keys && existsSync(options.config)) ? loadPlaces(options.config) : undefined;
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
  let ok = true;
  for await (const result of verifyLogs(found, keys, kept)) {
    ok &&= result.ok;
    const { fault, ...rest } = { fault: undefined, ...result };
    await report(options, { ...rest, ...fault }, () => words(result));
  }
  for (const writer of keys ? [] : writersWithoutLog(found)) {
    process.stderr.write(
      `Note: there is a key for "${writer}" but no log. Either it has never run here, or its log was removed.\n`,
    );
  }
  return ok;
}

function readKey(given: string): VerifierKey {
  const isFile = existsSync(given) || !given.includes('+');
  return isFile ? parseVerifierKey(readUserText(given, 'the verifier key'), given) : parseVerifierKey(given, '--key');
}

function words(result: Verified): string {
  if (!result.ok) {
    const { message, file, line } = result.fault;
    return `${result.log}: FAILED: ${message}${line === undefined ? '' : ` (${file}:${line})`}`;
  }
  const { log, records, uncovered, adopted, tornBytes, keptCheckpoints } = result;
  return [
    `${log}: OK, ${counted(records, 'record')}`,
    uncovered === 0 ? 'all under a signed checkpoint' : `${uncovered} not yet covered by a checkpoint`,
    ...(adopted > 0 ? [`${adopted} signed only after a restart`] : []),
    ...(keptCheckpoints > 0 ? [`consistent with ${counted(keptCheckpoints, 'kept checkpoint')}`] : []),
    ...(tornBytes > 0 ? [`then an unfinished line of ${counted(tornBytes, 'byte')}`] : []),
  ].join(', ');
}
