import { readdirSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline, type Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { codeOf } from '../../core/errors.js';

/** The most that a C2SP tile can hold in one entry. */
export const MAX_RECORD_BYTES = 65_535;

export function segmentName(firstSeq: number): string {
  return `${String(firstSeq).padStart(20, '0')}.jsonl`;
}

/** The first `seq` of each segment in a log's folder, in order. */
export function listSegments(folder: string): number[] {
  const firsts = readdirSync(folder).flatMap((name) => /^(\d{20})\.jsonl(?:\.gz)?$/.exec(name)?.[1] ?? []);
  return [...new Set(firsts.map(Number))].sort((a, b) => a - b);
}

/** A place in a log: a segment, and a count of its uncompressed bytes. */
export interface Position {
  readonly segment: number;
  readonly offset: number;
}

export interface Line extends Position {
  readonly file: string;
  /** Counted from 1, from where reading began. */
  readonly number: number;
  /** Without the newline. Of a line too long to be a record, only enough is kept to tell so. */
  readonly bytes: Buffer;
  readonly length: number;
  /** The segment ended before a newline came. */
  readonly torn: boolean;
}

/** The plain file wins where both exist: it is removed only once its compressed copy is safe. */
async function openSegment(folder: string, { segment, offset }: Position): Promise<[string, Readable, number]> {
  const file = join(folder, segmentName(segment));
  try {
    return [file, (await open(file)).createReadStream({ start: offset }), 0];
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    const compressed = (await open(`${file}.gz`)).createReadStream();
    return [`${file}.gz`, pipeline(compressed, createGunzip({ chunkSize: 64 * 1024 }), () => {}), offset];
  }
}

/** Reads one segment from a position on, a batch of lines at a time, holding little more than one batch. */
export async function* readSegment(folder: string, from: Position): AsyncGenerator<Line[]> {
  let [file, stream, skip] = await openSegment(folder, from);
  let { segment, offset } = from;
  let number = 0;
  let rest: Buffer = Buffer.alloc(0);
  let dropped = 0;
  const take = (end: number, torn: boolean): Line => {
    const line = { file, segment, offset, number: ++number, bytes: rest.subarray(0, end), length: end + dropped, torn };
    offset += line.length + 1;
    rest = rest.subarray(end + 1);
    dropped = 0;
    return line;
  };
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    rest = Buffer.concat([rest, chunk.subarray(skip)]);
    skip = Math.max(0, skip - chunk.length);
    const lines: Line[] = [];
    for (let end = rest.indexOf(0x0a); end >= 0; end = rest.indexOf(0x0a)) lines.push(take(end, false));
    yield lines;
    dropped += Math.max(0, rest.length - MAX_RECORD_BYTES - 1);
    rest = rest.subarray(0, MAX_RECORD_BYTES + 1);
  }
  if (rest.length > 0) yield [take(rest.length, true)];
}
