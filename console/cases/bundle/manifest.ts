import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { z } from 'zod';
import { ID_PATTERN, sha256 } from '../../../core/ids.js';

export const FORMAT = 'custos/case/v1';
export const MANIFEST = 'case.json';
export const SIGNATURE = 'case.sig';

const hash = z.string().regex(/^[0-9a-f]{64}$/);

/** `case.json`. It lists every other part but its signature, which is the console's. */
export const manifestSchema = z.object({
  format: z.literal(FORMAT),
  incident: z.string().regex(ID_PATTERN),
  /** The id of the console's record of this export. */
  export: z.string(),
  recipient: z.string().optional(),
  /** Each log's key, and the notes by which earlier keys handed over to it. */
  logs: z.array(z.object({ log: z.string(), key: z.string(), rotations: z.array(z.string()) })),
  /** What could not be put in, in words. */
  notes: z.array(z.string()),
  parts: z.array(z.object({ name: z.string(), size: z.number(), sha256: hash })),
});

export type Manifest = z.output<typeof manifestSchema>;

/** What the console signs. */
export function statementOf(manifest: Buffer): string {
  return `${FORMAT}\n${sha256(manifest)}\n`;
}

export const PLACES = {
  records: (log: string): string => `records/${log}.jsonl`,
  checkpoint: (log: string): string => `checkpoints/${log}`,
  proof: (id: string): string => `proofs/${id}.tlog-proof`,
  policy: (hash: string): string => `policies/${hash}/`,
  artifact: (name: string, encrypted: boolean): string => `artifacts/${name}${encrypted ? '.age' : ''}`,
};

/** Whether a file is a tar, even a damaged one, and not a proof, which is text. */
export function isArchive(path: string): boolean {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return false;
  const [fd, head] = [openSync(path, 'r'), Buffer.alloc(512)];
  try {
    return head.subarray(0, readSync(fd, head)).includes(Buffer.alloc(8));
  } finally {
    closeSync(fd);
  }
}
