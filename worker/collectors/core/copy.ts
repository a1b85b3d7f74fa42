import { type FileHandle, open } from 'node:fs/promises';
import { codeOf } from '../../../core/errors.js';
import type { StagedFile } from '../../incidents/staging.js';
import type { Mapping, Region } from './regions.js';

const CHUNK_BYTES = 1024 * 1024;
/** Reads and writes overlap across these, and one of libuv's four threads stays free for the log. */
const LANES = 3;

interface Piece {
  readonly mapping: Mapping;
  readonly address: number;
  readonly length: number;
  readonly position: number;
}

function* piecesOf(regions: readonly Region[], firstPosition: number): Generator<Piece> {
  let position = firstPosition;
  for (const { mapping, start, stored } of regions) {
    for (let at = 0; at < stored; at += CHUNK_BYTES) {
      yield { mapping, address: start + at, length: Math.min(CHUNK_BYTES, stored - at), position: position + at };
    }
    position += stored;
  }
}

export interface Copy {
  readonly tid: number;
  readonly regions: readonly Region[];
  readonly pageSize: number;
  readonly file: StagedFile;
  readonly position: number;
  readonly abort: AbortSignal;
}

/** Copies the regions through a few fixed buffers, whatever the process's size. Gives the bytes got from each mapping. */
export async function copyMemory({
  tid,
  regions,
  pageSize,
  file,
  position,
  abort,
}: Copy): Promise<Map<Mapping, number>> {
  const memory = await open(`/proc/${tid}/mem`);
  const pieces = piecesOf(regions, position);
  const got = new Map<Mapping, number>();
  const lane = async (): Promise<void> => {
    const buffer = Buffer.allocUnsafeSlow(CHUNK_BYTES);
    // A lane that fails ends the shared iterator, and so the others.
    for (const piece of pieces) {
      const read = await readPiece(memory, piece, buffer, pageSize);
      abort.throwIfAborted();
      got.set(piece.mapping, (got.get(piece.mapping) ?? 0) + read);
      await file.write(buffer.subarray(0, piece.length), piece.position);
    }
  };
  const outcomes = await Promise.allSettled(Array.from({ length: LANES }, lane));
  await memory.close();
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  return got;
}

/** A page that cannot be read, as beyond the end of a mapped file, stands as zeros. */
async function readPiece(
  memory: FileHandle,
  { address, length }: Piece,
  buffer: Buffer,
  pageSize: number,
): Promise<number> {
  let read = 0;
  for (let at = 0; at < length; ) {
    try {
      const { bytesRead } = await memory.read(buffer, at, length - at, address + at);
      if (bytesRead === 0) throw new Error('its memory was gone before it had all been read');
      at += bytesRead;
      read += bytesRead;
    } catch (error) {
      if (codeOf(error) !== 'EIO' && codeOf(error) !== 'EFAULT') throw error;
      buffer.fill(0, at, Math.min(length, at + pageSize));
      at += pageSize;
    }
  }
  return read;
}
