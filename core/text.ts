import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { CustosError, codeOf, messageOf } from './errors.js';

export const MAX_USER_FILE_BYTES = 64 * 1024 * 1024;

export const READ_CURES: Record<string, string> = {
  ENOENT: 'no such file. Check the path',
  ENOTDIR: 'no such file. Check the path',
  EACCES: 'permission denied. Let this user read it',
};

/** Reads a file that a user supplied. `what` names it in errors, as in "the policy". */
export function readUserFile(path: string, what: string, maxBytes: number = MAX_USER_FILE_BYTES): Buffer {
  let problem: string;
  try {
    const stat = statSync(path);
    if (stat.isFile() && stat.size <= maxBytes) return readFileSync(path);
    problem = stat.isFile()
      ? `it has ${stat.size} bytes, and the limit is ${maxBytes}`
      : 'it is not a regular file. Name a file';
  } catch (error) {
    problem = READ_CURES[codeOf(error) ?? ''] ?? messageOf(error);
  }
  throw new CustosError('FILE_UNREADABLE', `${path}: cannot read ${what}: ${problem}.`);
}

/** Reads a text file as people save them: UTF-8 or UTF-16, with or without a BOM, with any line ending. */
export function readUserText(path: string, what: string, maxBytes?: number): string {
  return decodeText(readUserFile(path, what, maxBytes), path);
}

export function decodeText(bytes: Buffer, path: string): string {
  const encoding = detectEncoding(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const lines = bytes.toString('latin1').split('\n');
    const line = encoding === 'utf-8' ? lines.findIndex((each) => !isUtf8(Buffer.from(each, 'latin1'))) + 1 : 1;
    throw new CustosError('FILE_UNREADABLE', `${path}:${line}: this is not UTF-8 or UTF-16. Save the file as UTF-8.`);
  }
  if (text.includes('\0')) {
    const line = lineAt(text, text.indexOf('\0'));
    throw new CustosError('FILE_UNREADABLE', `${path}:${line}: this holds a NUL byte. Save the file as UTF-8 text.`);
  }
  return text.replace(/^\uFEFF+/, '').replace(/\r+\n|\r/g, '\n');
}

export function detectEncoding([first, second]: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}

/** The line, counted from 1, that holds the character at `offset`. */
export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length;
}

/** Parses a user's JSON. The error gives the line but quotes nothing, since the file may hold a key. */
export function parseUserJson(text: string, path: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    const message = messageOf(error);
    const position = /at position (\d+)/.exec(message)?.[1];
    const line = lineAt(text, position === undefined ? firstBadOffset(text) : Number(position));
    const detail =
      position === undefined ? 'unexpected text or end' : message.replace(/ (in JSON )?at position.*/s, '');
    throw new CustosError(
      'FILE_UNREADABLE',
      `${path}:${line}: this is not valid JSON (${detail}). JSON allows no comments, single quotes or trailing commas.`,
    );
  }
}

/** V8 gives no position for an unexpected token, so search for the shortest prefix that has one. */
function firstBadOffset(text: string): number {
  let [low, high] = [0, text.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    let bad = false;
    try {
      JSON.parse(text.slice(0, middle + 1));
    } catch (error) {
      bad = /is not valid JSON$/.test(messageOf(error));
    }
    if (bad) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Makes a stranger's text fit a record: well-formed Unicode of bounded length, with a mark where it was cut. */
export function clip(text: string, maxLength: number): string {
  return (text.length > maxLength ? `${text.slice(0, maxLength - 1)}…` : text).toWellFormed();
}

/** Whether a text has an accent that is normally one character with its letter. Names are compared exactly, so the two differ. */
export function hasLooseAccent(text: string): boolean {
  return /\p{M}/u.test(text) && text.normalize('NFC').length < text.length;
}
