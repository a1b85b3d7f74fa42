import { createHash } from 'node:crypto';
import { pipeline, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { constants, createGunzip, createGzip } from 'node:zlib';
import { Decrypter, Encrypter } from 'age-encryption';

const CHUNK_BYTES = 256 * 1024;

export type Bytes = AsyncIterable<Uint8Array>;

export interface Digest {
  readonly sha256: string;
  readonly size: number;
}

/** Passes bytes through. `digest` may be called once they have all gone by. */
export function measure(source: Bytes | Iterable<Uint8Array>): { bytes: Bytes; digest(): Digest } {
  const hash = createHash('sha256');
  let size = 0;
  async function* bytes(): Bytes {
    for await (const chunk of source) {
      hash.update(chunk);
      size += chunk.length;
      yield chunk;
    }
  }
  return { bytes: bytes(), digest: () => ({ sha256: hash.digest('hex'), size }) };
}

/** `Readable.toWeb` counts its queue in chunks but sizes it in bytes, and so would buffer gigabytes. */
function toWeb(source: Bytes): ReadableStream<Uint8Array> {
  const chunks = source[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller) {
      const next = await chunks.next();
      if (next.done) controller.close();
      else controller.enqueue(next.value);
    },
    cancel: async () => void (await chunks.return?.()),
  });
}

/** gzip, then age, in constant memory. Memory images are large and the plain copy waits meanwhile, so gzip is at its fastest. */
export async function* seal(plain: Bytes, recipient: string): Bytes {
  const gzip = createGzip({ level: constants.Z_BEST_SPEED, chunkSize: CHUNK_BYTES });
  const encrypter = new Encrypter();
  encrypter.addRecipient(recipient);
  yield* await encrypter.encrypt(toWeb(pipeline(Readable.from(plain, { objectMode: false }), gzip, () => {})));
}

/** age alone, for a reader who must know the length before the first byte, as tar does. */
export async function encrypt(plain: Bytes, size: number, recipient: string): Promise<{ bytes: Bytes; size: number }> {
  const encrypter = new Encrypter();
  encrypter.addRecipient(recipient);
  const encrypted = await encrypter.encrypt(toWeb(plain));
  return { bytes: encrypted, size: encrypted.size(size) };
}

export async function* decrypt(encrypted: Bytes, identity: string): Bytes {
  const decrypter = new Decrypter();
  decrypter.addIdentity(identity);
  yield* await decrypter.decrypt(toWeb(encrypted));
}

export async function sealBuffer(plain: Buffer, recipient: string): Promise<Digest & { sealed: Buffer }> {
  const measured = measure([plain]);
  const sealed = await buffer(Readable.from(seal(measured.bytes, recipient)));
  return { ...measured.digest(), sealed };
}

/** What `age --decrypt | gunzip` does. */
export async function* unseal(sealed: Bytes, identity: string): Bytes {
  const compressed = Readable.from(decrypt(sealed, identity), { objectMode: false });
  yield* pipeline(compressed, createGunzip({ chunkSize: CHUNK_BYTES }), () => {});
}
