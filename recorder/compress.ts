import { open } from 'node:fs/promises';
import { createGzip } from 'node:zlib';

/** Most of a compressed record is hashes, which no effort shrinks. The default settings take twice as long to save 3%. */
const GZIP = { level: 3, windowBits: 13, chunkSize: 64 * 1024 };
const READ_BYTES = 256 * 1024;

/** A file as gzip. It is read through one buffer: a stream's many would bring on full garbage collections. */
export async function* compressed(path: string): AsyncIterable<Uint8Array> {
  const file = await open(path);
  const [gzip, buffer] = [createGzip(GZIP), Buffer.allocUnsafeSlow(READ_BYTES)];
  const feed = async (): Promise<void> => {
    for (let read = await file.read(buffer); read.bytesRead > 0; read = await file.read(buffer)) {
      const chunk = buffer.subarray(0, read.bytesRead);
      await new Promise<void>((resolve, reject) => gzip.write(chunk, (error) => (error ? reject(error) : resolve())));
    }
    gzip.end();
  };
  feed().catch((error: Error) => gzip.destroy(error));
  try {
    yield* gzip;
  } finally {
    await file.close();
  }
}
