import { MASK, type Masker, maskCards } from '../../core/mask.js';
import type { Bytes } from '../../vault/seal.js';
import { CoreMap } from './core-map.js';

export const MAX_MATCHES = 100;
export const CONTEXT_CHARACTERS = 48;
/** More is read than is shown, since a card number or a field that the edge cuts would not be recognized. */
const MARGIN_BYTES = 512;

type Encoding = 'utf8' | 'utf16le' | 'latin1';

export interface Match {
  readonly offset: number;
  /** In the process's memory, in hex, where the artifact is a core. */
  readonly address: string | undefined;
  readonly encoding: Encoding;
  readonly before: string;
  readonly text: string;
  readonly after: string;
}

export interface Matches {
  readonly matches: readonly Match[];
  /** The search stopped at its limit. */
  readonly more: boolean;
}

/** The ways in which programs keep a text. JavaScript and Java use UTF-16 or Latin-1. */
function needlesOf(text: string): [Encoding, Buffer][] {
  const latin = /^[\0-\xff]*$/.test(text) && /[\x80-\xff]/.test(text);
  const encodings: Encoding[] = latin ? ['utf8', 'utf16le', 'latin1'] : ['utf8', 'utf16le'];
  return encodings.map((encoding) => [encoding, Buffer.from(text, encoding)]);
}

const visible = (text: string): string => text.toWellFormed().replace(/[\p{C}\p{Zl}\p{Zp}\uFFFD]/gu, '·');

/** A card in UTF-16 can be read among text that is not: its digits have a zero byte between them. */
const maskWideCards = (text: string): string =>
  text.replace(/\d(?:\0[\d -]){12,}/g, (wide) => [...maskCards(wide.replaceAll('\0', ''))].join('\0'));

function contextOf(
  stretch: Buffer,
  at: number,
  length: number,
  encoding: Encoding,
  masker: Masker,
): Pick<Match, 'before' | 'text' | 'after'> {
  const from = at - Math.min(MARGIN_BYTES, at - (encoding === 'utf16le' ? at % 2 : 0));
  const [before, text] = [stretch.toString(encoding, from, at), stretch.toString(encoding, at, at + length)];
  const whole = before + text + stretch.toString(encoding, at + length, at + length + MARGIN_BYTES);
  const mask = (given: string): string => maskWideCards(masker.text(given));
  const masked = mask(whole);
  // Masking a field changes the length, and may take the match with it.
  const start = masked.length === whole.length ? before.length : mask(before).length;
  if (masked.length !== whole.length && !masked.startsWith(text, start)) return { before: '', text: MASK, after: '' };
  const end = start + text.length;
  return {
    before: visible(masked.slice(Math.max(0, start - CONTEXT_CHARACTERS), start)),
    text: visible(masked.slice(start, end)),
    after: visible(masked.slice(end, end + CONTEXT_CHARACTERS)),
  };
}

/** Finds a text in a stream of any length, in constant memory. */
export async function search(bytes: Bytes, text: string, masker: Masker): Promise<Matches> {
  const needles = needlesOf(text);
  const reach = MARGIN_BYTES + Math.max(...needles.map(([, needle]) => needle.length));
  const [map, matches] = [new CoreMap(), [] as Match[]];
  // `stretch` begins at `base`, and all that starts before `done` has been looked at.
  let [stretch, base, done]: [Buffer, number, number] = [Buffer.alloc(0), 0, 0];
  const scan = (upTo: number): void => {
    const found: Match[] = [];
    for (const [encoding, needle] of needles) {
      let at = stretch.indexOf(needle, done - base);
      for (
        let count = 0;
        at >= 0 && base + at < upTo && count <= MAX_MATCHES;
        count++, at = stretch.indexOf(needle, at + 1)
      ) {
        found.push({
          offset: base + at,
          address: map.addressAt(base + at),
          encoding,
          ...contextOf(stretch, at, needle.length, encoding, masker),
        });
      }
    }
    matches.push(...found.sort((a, b) => a.offset - b.offset));
    done = Math.max(done, upTo);
  };
  for await (const chunk of bytes) {
    map.take(chunk);
    stretch = Buffer.concat([stretch, chunk]);
    scan(base + stretch.length - reach);
    if (matches.length > MAX_MATCHES) break;
    const spent = Math.max(0, done - base - MARGIN_BYTES);
    [stretch, base] = [stretch.subarray(spent), base + spent];
  }
  if (matches.length <= MAX_MATCHES) scan(base + stretch.length);
  return { matches: matches.slice(0, MAX_MATCHES), more: matches.length > MAX_MATCHES };
}
