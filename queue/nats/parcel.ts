// A run of a log's records on its way to the console. Its sender signs it, since a checkpoint covers only the end of a
// backlog, and until then anyone on the bus could continue the chain.
import { hash, sign, verify } from 'node:crypto';
import { promisify } from 'node:util';
import { constants, gunzipSync, gzip } from 'node:zlib';
import { z } from 'zod';
import { roleOf } from '../../core/config/writers.js';
import type { Signer } from '../../recorder/keys.js';
import { formatVerifierKey, openNote, parseVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';

/** Of records, before compression. With one more record and the label, it fits a server's default `max_payload`. */
export const PARCEL_BYTES = 512 * 1024;
const MAX_UNPACKED_BYTES = 2 * PARCEL_BYTES;
const SIGNATURE_BYTES = 64;
const NEWLINE = Buffer.from('\n');

const count = z.number().int().min(0);
const note = z.string().max(4096);
const writer = z.string().refine((name) => roleOf(name) !== undefined);

/** What a log needs to be taken in. It lies in the log's folder, for a worker that sends the log on. */
export const papersSchema = z.object({
  key: note,
  /** The checkpoint of no records, with which a copy begins. */
  empty: note,
  enrolment: note.optional(),
  /** Signed by the log's key, and seen only by who can read its folder. Whoever shows it may send the log on. */
  leave: note,
});
export const PAPERS_FILE = 'papers.json';
export const MAX_POLICY_BYTES = 128 * 1024 * 1024;

export const leaveText = (log: string): string => `custos/send-on/v1\n${log}\n`;

export function givesLeave({ leave }: Papers, log: string, key: VerifierKey): boolean {
  const opened = openNote(leave, [key]);
  return 'text' in opened && opened.text === leaveText(log);
}

const labelSchema = z.object({
  v: z.literal(1),
  log: writer,
  papers: papersSchema,
  rotations: z.array(note).max(200),
  sender: writer,
  senderKey: note,
  /** The `resend` of the last receipt that the sender has heeded. */
  round: z.number(),
  segment: count,
  first: count,
  checkpoint: note.optional(),
  /** In place of records, its one line is a piece of a policy version that the next records name. */
  policy: z.object({ offset: count, size: count.max(MAX_POLICY_BYTES) }).optional(),
});

/** What the console has of a log. A new `resend` asks for all that follows. */
export const receiptSchema = z.object({
  origin: z.string(),
  size: count,
  signed: count,
  resend: z.number(),
  /** The console reads this log where it is written. */
  local: z.boolean().optional(),
});
export const refusalSchema = z.object({ key: z.string(), reason: z.string().max(1024) });
export const orderSchema = z.object({ note: z.string(), rotations: z.array(note) });

export type Papers = z.output<typeof papersSchema>;
export type Label = z.output<typeof labelSchema>;
export type Receipt = z.output<typeof receiptSchema>;

export interface Parcel extends Label {
  readonly lines: readonly Buffer[];
  /** It has signed this parcel. Whether it is the sender's is for the console to say. */
  readonly signer: VerifierKey;
}

const signedText = (body: Uint8Array): Buffer => Buffer.from(`custos/parcel/v1\n${hash('sha256', body)}\n`);

export async function wrap(
  label: Omit<Label, 'v' | 'senderKey'>,
  lines: readonly Buffer[],
  by: Signer,
): Promise<Buffer> {
  const head = Buffer.from(JSON.stringify({ v: 1, ...label, senderKey: formatVerifierKey(by.verifier) }));
  const plain = Buffer.concat([head, ...lines].flatMap((line) => [line, NEWLINE]));
  const body = await promisify(gzip)(plain, { level: constants.Z_BEST_SPEED });
  return Buffer.concat([sign(null, signedText(body), by.privateKey), body]);
}

/** Undefined for what is no parcel, or is not signed by the key that it names. */
export function unwrap(data: Uint8Array): Parcel | undefined {
  try {
    const body = data.subarray(SIGNATURE_BYTES);
    const plain = gunzipSync(body, { maxOutputLength: MAX_UNPACKED_BYTES });
    let start = plain.indexOf(NEWLINE) + 1;
    const label = labelSchema.parse(JSON.parse(plain.toString('utf8', 0, start)));
    const signer = parseVerifierKey(label.senderKey, 'a parcel');
    if (!verify(null, signedText(body), signer.key, data.subarray(0, SIGNATURE_BYTES))) return undefined;
    const lines: Buffer[] = [];
    for (let end = plain.indexOf(0x0a, start); end >= 0; start = end + 1, end = plain.indexOf(0x0a, start))
      lines.push(plain.subarray(start, end));
    return { ...label, lines, signer };
  } catch {
    return undefined;
  }
}
