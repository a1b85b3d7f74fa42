import { CustosError } from '../../core/errors.js';
import { CONSOLE } from '../../recorder/orders.js';
import { proveRecords, type RecordProof } from '../../recorder/prove.js';
import { logFolder } from '../../recorder/read.js';
import { leafHash } from '../../recorder/verify/merkle.js';
import { parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import type { Custody } from '../custody.js';
import { firstKeyOf } from '../fleet/enrolment.js';
import type { Witness } from '../witness/witness.js';

export interface Prover {
  readonly custody: Custody;
  readonly witness: Witness;
}

/** The key under which the console has witnessed a log. The keys folder may be its writer's to change. */
export function keyOfLog({ state, signer, config }: Custody, log: string): VerifierKey {
  if (log === CONSOLE) return signer.verifier;
  const seen = state.tables.witnessed.get(log);
  return seen ? parseVerifierKey(seen.key, "the console's log") : firstKeyOf(config.keysDir, state, log);
}

/**
 * Reads records from their log, not from the index, each with its path to the log's checkpoint. A writer can
 * sign a rewritten log, so each must also be in what the console has witnessed.
 */
export async function prove(
  { custody, witness }: Prover,
  log: string,
  seqs: readonly number[],
): Promise<RecordProof[]> {
  const [proofs, vouchFor] = [[] as RecordProof[], witness.voucher()];
  for await (const proof of proveRecords(logFolder(custody.config.dataDir, log), [keyOfLog(custody, log)], seqs)) {
    const { seq, line, note } = proof;
    const seen = log === CONSOLE || note === custody.state.tables.witnessed.get(log)?.checkpoint;
    if (!seen && (await vouchFor({ log, seq, leaf: leafHash(Buffer.from(line)) })))
      throw new CustosError(
        'LOG_DAMAGED',
        `${log}-${seq} does not fit the log that the console has witnessed. Run "custos verify".`,
      );
    proofs.push(proof);
  }
  return proofs;
}
