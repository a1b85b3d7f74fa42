import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { CustosError, codeOf, messageOf } from '../../core/errors.js';
import { detectEncoding, READ_CURES } from '../../core/text.js';

/** Of a line, or of a CSV row that spans several. */
export const MAX_ROW_LENGTH = 1024 * 1024;

const GZIP = '\x1f\x8b';
const PACKED: Record<string, string> = {
  BZh91AY: 'bzip2',
  'PK\x03\x04': 'ZIP or Excel',
  '\xfd7zXZ': 'xz',
  '\x28\xb5\x2f\xfd': 'zstd',
};
const CURES: Record<string, string> = {
  ...READ_CURES,
  Z_BUF_ERROR: 'the gzip data ends early. Copy the file again',
};

export function unreadable(file: string, line: number | undefined, problem: string): CustosError {
  return new CustosError('FILE_UNREADABLE', `${file}${line === undefined ? '' : `:${line}`}: ${problem}`);
}

/** A stream's first chunks, until `enough` holds of them, and then the whole stream again. */
export async function peek<T>(
  source: AsyncIterable<T>,
  enough: (head: T[]) => boolean,
): Promise<[head: T[], whole: AsyncIterable<T>]> {
  const iterator = source[Symbol.asyncIterator]();
  const head: T[] = [];
  while (!enough(head)) {
    const next = await iterator.next();
    if (next.done) break;
    head.push(next.value);
  }
  async function* whole(): AsyncGenerator<T> {
    yield* head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head, whole()];
}

/**
 * A file's text, or that of standard input for "-", with every line ending as "\n". It may be in gzip and in UTF-16.
 * Bytes of another code page are let through, since a score asks only whether a field holds something.
 */
export async function* streamText(file: string): AsyncGenerator<string> {
  try {
    let [magic, bytes] = await magicOf(file === '-' ? process.stdin : createReadStream(file));
    if (magic.startsWith(GZIP)) [magic, bytes] = await magicOf(pipeline(bytes, createGunzip(), () => {}));
    const packed = Object.entries(PACKED).find(([start]) => magic.startsWith(start))?.[1];
    if (packed) throw unreadable(file, undefined, `this is a ${packed} file. Unpack it, or save it as CSV.`);
    const decoder = new TextDecoder(detectEncoding(Buffer.from(magic, 'latin1')));
    let held = '';
    for await (const chunk of bytes) {
      const text = held + decoder.decode(chunk, { stream: true });
      if (text.includes('\0')) throw unreadable(file, undefined, 'this holds a NUL byte. Save the file as UTF-8 text.');
      // The "\n" of a line ending may be in the next chunk.
      held = text.endsWith('\r') ? '\r' : '';
      yield text
        .slice(0, text.length - held.length)
        .replace(/\r\r?\n|\r/g, '\n')
        .replaceAll('\uFEFF', '');
    }
    yield decoder.decode();
  } catch (error) {
    if (error instanceof CustosError) throw error;
    throw unreadable(file, undefined, `cannot read the events: ${CURES[codeOf(error) ?? ''] ?? messageOf(error)}.`);
  }
}

async function magicOf(source: AsyncIterable<Buffer>): Promise<[string, AsyncIterable<Buffer>]> {
  const [head, whole] = await peek(source, (chunks) => Buffer.concat(chunks).length >= 8);
  return [Buffer.concat(head).toString('latin1', 0, 8), whole];
}
