import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { roleOf } from '../../core/config/writers.js';
import { clip } from '../../core/text.js';
import { givesLeave, type Parcel } from '../../queue/nats/parcel.js';
import { isCopy, LogCopy, type Run } from '../../recorder/copy.js';
import { logFolder } from '../../recorder/read.js';
import { type Checkpoint, openCheckpoint } from '../../recorder/verify/checkpoint.js';
import { openRotation, sameKey } from '../../recorder/verify/lineage.js';
import { parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import type { Custody } from '../custody.js';
import { enrol, firstKeyOf, keyChainOf, nameTaken } from './enrolment.js';

/** What is to be done with a parcel. */
export type Intake =
  /** `key` is the one that the log was enrolled with. */
  | { readonly kind: 'run'; readonly run: Run; readonly key: VerifierKey }
  /** Its log is written in this data folder. */
  | { readonly kind: 'local' }
  | { readonly kind: 'refused'; readonly reason: string }
  /** Sent before its key was rotated, or by one who may not send it. */
  | { readonly kind: 'ignored' };

const IGNORED: Intake = { kind: 'ignored' };

/** A worker may send on the log of a gateway that has gone. */
function isCarrier(custody: Custody, { log, sender, signer }: Parcel): boolean {
  const isKnown =
    custody.state.tables.enrolled.has(sender) || existsSync(join(custody.config.keysDir, `${sender}.vkey`));
  return (
    isKnown &&
    roleOf(sender) === 'worker' &&
    roleOf(log) === 'gateway' &&
    sameKey(keyChainOf(custody, sender).current, signer)
  );
}

function keyIn({ papers }: Parcel): VerifierKey | undefined {
  try {
    return parseVerifierKey(papers.key, 'a parcel');
  } catch {
    return undefined;
  }
}

/** Holds a parcel to its log's key. For a log's first, it enrols the key and begins the copy. */
export async function takeIn(custody: Custody, parcel: Parcel): Promise<Intake> {
  const { config, state } = custody;
  const { log, sender, signer, papers, segment, first, lines } = parcel;
  const [folder, claimed] = [logFolder(config.dataDir, log), keyIn(parcel)];
  if (
    !claimed ||
    !(sender === log ? sameKey(signer, claimed) : isCarrier(custody, parcel) && givesLeave(papers, log, claimed))
  )
    return IGNORED;
  const isLocal = existsSync(folder) && !isCopy(folder);
  const reason =
    isLocal || state.tables.enrolled.has(log) ? undefined : await enrol(custody, log, claimed, papers.enrolment);
  if (reason) return { kind: 'refused', reason };

  const offered = parcel.rotations.flatMap((note) => openRotation(() => note));
  const { current, all, rotations } = keyChainOf(custody, log, offered);
  if (!all.some((key) => sameKey(key, claimed)))
    return {
      kind: 'refused',
      reason: nameTaken(log),
    };
  if (isLocal) return { kind: 'local' };
  if (!sameKey(current, claimed)) return IGNORED;
  const alarm = state.tables.alarms.get(log);
  if (alarm?.kind === 'fork')
    return { kind: 'refused', reason: `an alarm stands against it: ${clip(alarm.message, 900)}` };
  const open = (note: string | undefined): Checkpoint | undefined => {
    const opened = note === undefined ? undefined : openCheckpoint(note, [current]);
    return opened && 'root' in opened ? opened : undefined;
  };
  if (!existsSync(folder)) {
    const empty = open(papers.empty);
    if (empty?.size !== 0) return { kind: 'refused', reason: 'its first checkpoint is bad. Restart it.' };
    await LogCopy.create(config.dataDir, log, empty, rotations);
  }
  const checkpoint = open(parcel.checkpoint);
  if (parcel.checkpoint !== undefined && !checkpoint)
    return { kind: 'refused', reason: 'its checkpoint is not signed with its key. Run "custos verify" on its host.' };
  return {
    kind: 'run',
    key: firstKeyOf(config.keysDir, state, log),
    run: { segment, first, lines, checkpoint, rotations },
  };
}
