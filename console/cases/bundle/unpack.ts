import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { extract, type Header } from 'tar-stream';
import { clip } from '../../../core/text.js';
import { type Bytes, type Digest, decrypt, measure } from '../../../vault/seal.js';

export const MAX_PARTS = 100_000;
/** Of all but the artifacts, which are only hashed. */
export const MAX_HELD_BYTES = 512 * 1024 * 1024;
const BLOCK = 512;

export interface Part extends Digest {
  /** Of all but artifacts. */
  readonly content?: Buffer;
  /** The hash of an encrypted artifact's plain bytes, where there is a key; empty if that does not open it. */
  readonly plain?: string;
}

async function drain(bytes: Bytes, take: (chunk: Uint8Array) => void): Promise<void> {
  for await (const chunk of bytes) take(chunk);
}

async function plainHash(bytes: Bytes, identity: string): Promise<string> {
  const [hash, chunks] = [createHash('sha256'), bytes[Symbol.asyncIterator]()];
  // A failed decryption must not end the stream, whose own hash is still wanted.
  const lent: Bytes = { [Symbol.asyncIterator]: () => ({ next: () => chunks.next() }) };
  const opened = await drain(decrypt(lent, identity), (chunk) => hash.update(chunk)).then(
    () => true,
    () => false,
  );
  await drain(lent, () => {});
  return opened ? hash.digest('hex') : '';
}

type Placed = Header & { readonly byteOffset: number; readonly pax?: object | null };

/**
 * Programs differ on what tar's extensions and empty blocks mean, so with those another could unpack other
 * files than were checked. A case has only plain files, one after another, and at most a long name before one.
 */
function problemWith({ type, byteOffset, pax }: Placed, expected: number): string | undefined {
  if (type !== 'file') return 'is not a plain file';
  const longName = pax && Object.keys(pax).join() === 'path' ? 2 * BLOCK : 0;
  return byteOffset === expected + longName + BLOCK ? undefined : 'has headers or a gap that no export writes';
}

/** Reads a case's files without writing any. */
export async function unpack(
  file: string,
  identity: string | undefined,
  onBytes: (count: number) => void,
): Promise<Map<string, Part>> {
  const [parts, archive, source] = [new Map<string, Part>(), extract(), createReadStream(file)];
  source
    .on('data', (chunk) => onBytes(chunk.length))
    .on('error', (error) => archive.destroy(error))
    .pipe(archive);
  let [held, end] = [0, 0];
  try {
    for await (const entry of archive) {
      const header = entry.header as Placed;
      const { name, size = 0 } = header;
      const { bytes, digest } = measure(entry as Bytes);
      const problem = problemWith(header, end) ?? (parts.has(name) ? 'is in it twice' : undefined);
      if (problem) throw new Error(`${clip(name, 200)} ${problem}`);
      end = header.byteOffset + Math.ceil(size / BLOCK) * BLOCK;
      const isArtifact = name.startsWith('artifacts/');
      held += isArtifact ? 0 : size;
      if (held > MAX_HELD_BYTES || parts.size >= MAX_PARTS) throw new Error('it holds more than any case does');
      const chunks: Uint8Array[] = [];
      const plain = isArtifact && identity && name.endsWith('.age') ? await plainHash(bytes, identity) : undefined;
      await drain(bytes, (chunk) => isArtifact || chunks.push(chunk));
      parts.set(name, { ...digest(), plain, content: isArtifact ? undefined : Buffer.concat(chunks) });
    }
  } finally {
    source.destroy();
  }
  return parts;
}
