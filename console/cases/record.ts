import { isUtf8 } from 'node:buffer';
import { codeOf, messageOf } from '../../core/errors.js';
import { readVersion } from '../../engines/archive.js';
import { formatProof } from '../../recorder/prove.js';
import type { Custody } from '../custody.js';
import type { CaseIndex } from './case-index.js';
import { find } from './index/lookup.js';
import { type Prover, prove } from './proofs.js';
import { recordById } from './queries.js';
import { type Fact, splitId, textOf } from './records.js';
import { detailsOf } from './words.js';

export const MAX_SHOWN_POLICY_BYTES = 256 * 1024;

export type Proven =
  | { readonly status: 'proven'; readonly origin: string; readonly size: number; readonly text: string }
  | { readonly status: 'not-yet' | 'failed' | 'imported'; readonly reason: string };

export interface RecordDetail {
  readonly record: Fact;
  readonly words: string;
  /** The incidents that name it as a cause. */
  readonly incidents: readonly string[];
  readonly policy?: {
    readonly files: readonly { name: string; size: number; text?: string | undefined }[];
    readonly problem?: string;
  };
  readonly proof: Proven;
}

/** One record, with the policy that made it and the proof that its log signed it. */
export async function recordDetail(prover: Prover, index: CaseIndex, id: string): Promise<RecordDetail | undefined> {
  const indexed = recordById(index, id);
  if (!indexed) return undefined;
  const { record, proof } = await proven(prover, indexed);
  const citing = find(index.database, [{ kind: 'cites', value: id }], { limit: 64 }).hits;
  const incidents = [
    ...new Set([record, ...citing.map(({ fact }) => fact)].flatMap(({ incident }) => textOf(incident) ?? [])),
  ];
  return { record, words: detailsOf({ record }), incidents, proof, policy: policyOf(prover.custody, record) };
}

/** Where the proof holds, the record is the log's own line, so that an edited index cannot borrow it. */
async function proven(prover: Prover, record: Fact): Promise<{ record: Fact; proof: Proven }> {
  const { log = '', seq = 0 } = splitId(record.id) ?? {};
  if (record.type === 'imported')
    return {
      record,
      proof: { status: 'imported', reason: "It is from an outside log. Only that file's hash is on record." },
    };
  try {
    const [made] = await prove(prover, log, [seq]);
    if (!made) throw new Error('it is not in its log');
    const [origin = '', size] = made.note.split('\n');
    return {
      record: JSON.parse(made.line),
      proof: { status: 'proven', origin, size: Number(size), text: formatProof(made, true) },
    };
  } catch (error) {
    const notYet = codeOf(error) === 'NO_PROOF' && messageOf(error).includes('not yet');
    const reason = notYet ? 'No checkpoint covers it yet. Its writer signs one within a second.' : messageOf(error);
    return { record, proof: { status: notYet ? 'not-yet' : 'failed', reason } };
  }
}

function policyOf({ config }: Custody, { policy }: Fact): RecordDetail['policy'] {
  if (typeof policy !== 'string') return undefined;
  try {
    const files = readVersion(config.dataDir, policy).parts.map(({ name, content }) => {
      const shown = content.length <= MAX_SHOWN_POLICY_BYTES && isUtf8(content) && !content.includes(0);
      return { name, size: content.length, text: shown ? content.toString() : undefined };
    });
    return { files };
  } catch (error) {
    return { files: [], problem: messageOf(error) };
  }
}
