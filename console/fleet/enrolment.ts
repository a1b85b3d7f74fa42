import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { now, parseTime } from '../../core/clock.js';
import { roleOf } from '../../core/config/writers.js';
import { isCopy } from '../../recorder/copy.js';
import { asksToEnrol, credentialIn } from '../../recorder/enrolment.js';
import { readVerifierKey } from '../../recorder/keys.js';
import { CONSOLE } from '../../recorder/orders.js';
import { logFolder } from '../../recorder/read.js';
import { followRotations, type Rotation, readRotations, sameKey } from '../../recorder/verify/lineage.js';
import { formatVerifierKey, parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import type { Custody } from '../custody.js';
import { State } from '../state.js';

export const MAX_ENROLLED = 100_000;

export const nameTaken = (log: string): string =>
  `the name ${log} belongs to another key. Give this replica a "replica" of its own.`;

/** The key that a log began with here: the enrolled one, or else the one in the keys folder. */
export function firstKeyOf(keysDir: string, { tables }: State, log: string): VerifierKey {
  const enrolled = tables.enrolled.get(log);
  return enrolled ? parseVerifierKey(enrolled.key, "the console's log") : readVerifierKey(keysDir, log);
}

/** For a command: `firstKeyOf`, reading the console's log only where a log is a copy. */
export async function readFirstKeys(
  { dataDir, keysDir }: { dataDir: string; keysDir: string },
  logs: readonly string[],
): Promise<VerifierKey[]> {
  const hasCopy = logs.some((log) => isCopy(logFolder(dataDir, log)));
  const state = hasCopy
    ? await State.verified(logFolder(dataDir, CONSOLE), readVerifierKey(keysDir, CONSOLE))
    : new State();
  return logs.map((log) => firstKeyOf(keysDir, state, log));
}

/** The rotations of a log that follow from its first key: those that are here, then those that have come with a parcel. */
export function keyChainOf(
  { config, state }: Custody,
  log: string,
  offered: readonly Rotation[] = [],
): { current: VerifierKey; all: readonly VerifierKey[]; rotations: Rotation[] } {
  const rotations = [...readRotations(logFolder(config.dataDir, log)), ...offered];
  const { current, all } = followRotations(rotations, [firstKeyOf(config.keysDir, state, log)]);
  const isOwn = ({ to }: Rotation, index: number): boolean =>
    all.some((key) => sameKey(key, to)) && rotations.findIndex((each) => sameKey(each.to, to)) === index;
  return { current: current[0] as VerifierKey, all, rotations: rotations.filter(isOwn) };
}

/** Records a key as a writer's, once. Gives the reason if it may not be. */
export function enrol(
  custody: Custody,
  log: string,
  key: VerifierKey,
  request: string | undefined,
): Promise<string | undefined> {
  const { config, state } = custody;
  const { enrolled, credentials } = state.tables;
  const record = async (credential?: string): Promise<undefined> => {
    await custody.record({ type: 'key.enrolled', log, key: formatVerifierKey(key), credential });
    custody.logger.info({ log }, 'a replica is enrolled');
  };
  return custody.decide(async () => {
    const cure = `Make a credential with "custos enrol ${roleOf(log)}", and name its file in queue.nats.enrolment.`;
    const taken = nameTaken(log);
    if (enrolled.has(log)) return taken;
    if (!key.name.endsWith(`/${log}`)) return `its key is that of ${key.name}.`;
    if (enrolled.size >= MAX_ENROLLED) return `${MAX_ENROLLED} replicas are enrolled already.`;
    // An operator who copies the key into the console's keys folder has vouched for it too.
    if (existsSync(join(config.keysDir, `${log}.vkey`)))
      return sameKey(readVerifierKey(config.keysDir, log), key) ? record() : taken;
    const id = request && credentialIn(request);
    const credential = credentials.get(id ?? '');
    if (!request) return `it is not enrolled. ${cure}`;
    if (!credential || !asksToEnrol(request, log, key, parseVerifierKey(credential.key, "the console's log")))
      return `its credential is not one of this console's, or ended long ago. ${cure}`;
    if (credential.role !== roleOf(log)) return `its credential is for a ${credential.role}. ${cure}`;
    if (credential.revoked) return `its credential has been revoked. ${cure}`;
    return now() >= parseTime(credential.expires) ? `its credential has expired. ${cure}` : record(id);
  });
}
