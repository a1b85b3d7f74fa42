import { readVerifierKey } from '../../recorder/keys.js';
import { CONSOLE } from '../../recorder/orders.js';
import { proveRecords, type RecordProof } from '../../recorder/prove.js';
import { logFolder } from '../../recorder/read.js';
import { parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import type { Custody } from '../custody.js';

/** The key under which the console has witnessed a log. The keys folder may be its writer's to change. */
export function keyOfLog({ state, signer, config }: Custody, log: string): VerifierKey {
  if (log === CONSOLE) return signer.verifier;
  const seen = state.tables.witnessed.get(log);
  return seen ? parseVerifierKey(seen.key, "the console's log") : readVerifierKey(config.keysDir, log);
}

/** Reads records from their log, not from the index, each with its path to the log's checkpoint. */
export async function prove(custody: Custody, log: string, seqs: readonly number[]): Promise<RecordProof[]> {
  const proofs: RecordProof[] = [];
  for await (const proof of proveRecords(logFolder(custody.config.dataDir, log), [keyOfLog(custody, log)], seqs))
    proofs.push(proof);
  return proofs;
}
