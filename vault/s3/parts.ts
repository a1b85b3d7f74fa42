import { createHash } from 'node:crypto';
import type { Bytes } from '../seal.js';

export const PART_BYTES = 8 * 1024 * 1024;
const MAX_PARTS = 10_000;

export interface Part {
  /** Good only until the next part is asked for. */
  readonly body: Buffer;
  readonly md5: string;
  readonly last: boolean;
}

/**
 * Cuts a stream of about `size` bytes into parts, holding one. The last comes only once the source has
 * ended without an error, so a source that checks itself can keep an upload from being completed.
 */
export async function* partsOf(source: Bytes | Iterable<Uint8Array>, size: number): AsyncGenerator<Part> {
  const buffer = Buffer.allocUnsafe(Math.max(PART_BYTES, Math.ceil(size / MAX_PARTS)));
  let [filled, hash] = [0, createHash('md5')];
  for await (let chunk of source) {
    while (chunk.length > 0) {
      if (filled === buffer.length) {
        yield { body: buffer, md5: hash.digest('base64'), last: false };
        [filled, hash] = [0, createHash('md5')];
      }
      const piece = chunk.subarray(0, buffer.length - filled);
      buffer.set(piece, filled);
      hash.update(piece);
      filled += piece.length;
      chunk = chunk.subarray(piece.length);
    }
  }
  yield { body: buffer.subarray(0, filled), md5: hash.digest('base64'), last: true };
}
