export const MASK = '[masked]';
const MAX_DEPTH = 64;
const MAX_NAME_LENGTH = 128;

/** Hashes, UUIDs and escapes hold digits by chance, and are passed over. The rest is digits in groups, as people type them. */
const DIGITS =
  /(?=\d{0,31}[a-f])[0-9a-f]{32,}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|%[0-9a-f]{2}|(\d{3,}(?:(?:[ +-]|%20)\d{3,}){0,64})/gi;
/** The first digits and the lengths that card schemes use. Times, as in 20260105100000, are not among them. */
const ISSUED = /^(?:2[2-7]\d{14}|3\d{13,18}|4\d{12}(?:\d{3}){0,2}|[56]\d{12,18})$/;
const MAY_HOLD_CARD = /\d{4}.{0,3}\d{4}/;

function isCard(digits: string): boolean {
  if (!ISSUED.test(digits)) return false;
  let sum = 0;
  for (let place = 0; place < digits.length; place++) {
    const digit = Number(digits[digits.length - 1 - place]) * (1 + (place % 2));
    sum += digit > 9 ? digit - 9 : digit;
  }
  return sum % 10 === 0;
}

/** A card may have other numbers beside it, such as its security code, so each run of groups is tried. */
function maskGroups(run: string): string {
  const parts = run.split(/([ +-]|%20)/);
  const masked = [...parts];
  for (let first = 0; first < parts.length; first += 2) {
    let digits = '';
    for (let last = first; last < parts.length && digits.length < 19; last += 2) {
      digits += parts[last];
      if (!isCard(digits)) continue;
      let hidden = digits.length - 4;
      for (let at = first; at <= last; at += 2)
        masked[at] = (masked[at] as string).replace(/./g, (digit) => (hidden-- > 0 ? '*' : digit));
    }
  }
  return masked.join('');
}

/** Stars all but the last four digits of each number that could be a payment card's. The length does not change. */
export function maskCards(text: string): string {
  return MAY_HOLD_CARD.test(text) ? text.replace(DIGITS, (all, run?: string) => (run ? maskGroups(run) : all)) : text;
}

/** `patient_id`, `patientId` and `X-Patient-Id` are one name, and so are `user[patient_id]` and `user.patient_id`. */
function plainName(name: string): string {
  const last = name
    .replace(/%5[bd]/gi, '.')
    .replace(/[\].[\d]*[\].]$/, '')
    .replace(/^.*[.[]/s, '');
  return last
    .toLowerCase()
    .replace(/^x-/, '')
    .replace(/[^\p{L}\p{N}]/gu, '');
}

/** Each finds a name, then what stands between it and its value. The value is all the rest of the match. */
const PAIRS: readonly { name: RegExp; value: (text: string, from: number, name: string) => number }[] = [
  { name: /"([^"\\\n]{1,128})"\s{0,64}:\s{0,64}/g, value: endOfJson },
  { name: /(?<![\w.%[\]-])([\w.%[\]-]{1,128})=(?!")/g, value: upTo(/[&;#"\r\n\0]/g) },
  { name: /(?<![\w.-])([\w.-]{1,128})="/g, value: upTo(/"/g) },
  { name: /; name="([^"\r\n]{1,128})"[^\r\n]{0,256}(?:\r\n[^\r\n]{1,256}){0,4}\r\n\r\n/g, value: upTo(/\r\n--/g) },
  {
    name: /<(?:[\w.-]{1,64}:)?([\w.-]{1,128})(?:\s[^<>]{0,256})?(?<!\/)>/g,
    value: (text, from, name) => upTo(new RegExp(`</(?:[\\w.-]{1,64}:)?${name}>`, 'g'))(text, from),
  },
];

function upTo(end: RegExp): (text: string, from: number) => number {
  return (text, from) => {
    end.lastIndex = from;
    return end.exec(text)?.index ?? text.length;
  };
}

/** The end of the JSON value at `from`, or of the text if that was cut short. */
function endOfJson(text: string, from: number): number {
  let [depth, quoted] = [0, false];
  for (let at = from; at < text.length; at++) {
    const mark = text[at] as string;
    if (quoted && mark === '\\') at++;
    else if (mark === '"') quoted = !quoted;
    else if (quoted) continue;
    else if ('{['.includes(mark)) depth++;
    else if (depth === 0 && ',}]\n'.includes(mark)) return at;
    else if ('}]'.includes(mark)) depth--;
  }
  return text.length;
}

/** Masks card numbers, and the values of some fields. */
export interface Masker {
  hides(name: string): boolean;
  /** In any text: fields are found in JSON, queries, forms and XML, also where the text was cut short. */
  text(text: string): string;
  /** In a path, a field's value is also the segment that follows its name. */
  path(path: string): string;
  /** In parsed JSON, which stays JSON. */
  value(value: unknown): unknown;
}

export function maskerFor(fields: readonly string[]): Masker {
  const names = new Set(fields.map(plainName));
  const hides = (name: string): boolean =>
    names.size > 0 && name.length <= MAX_NAME_LENGTH && names.has(plainName(name));
  const maskPairs = (given: string, { name, value }: (typeof PAIRS)[number]): string => {
    let [masked, done] = ['', 0];
    for (const found of given.matchAll(name)) {
      if (found.index < done || !hides(found[1] as string)) continue;
      const from = found.index + found[0].length;
      masked += given.slice(done, from) + (value === endOfJson ? `"${MASK}"` : MASK);
      done = value(given, from, found[1] as string);
    }
    return masked + given.slice(done);
  };
  const text = (given: string): string => maskCards(names.size === 0 ? given : PAIRS.reduce(maskPairs, given));
  const path = (given: string): string => {
    if (names.size === 0) return maskCards(given);
    const [, start = '', rest = ''] = /^([^?#]*)(.*)$/s.exec(given) ?? [];
    const segments = start.split('/').map((each, at, all) => (each && hides(all[at - 1] ?? '') ? MASK : each));
    return text(segments.join('/') + rest);
  };
  const value = (given: unknown, depth = 0): unknown => {
    if (typeof given === 'string') return /^(\/|https?:)/.test(given) ? path(given) : text(given);
    if (typeof given === 'number') return isCard(String(given)) ? maskCards(String(given)) : given;
    if (typeof given !== 'object' || given === null) return given;
    if (depth >= MAX_DEPTH) return MASK;
    if (Array.isArray(given)) return given.map((item) => value(item, depth + 1));
    return Object.fromEntries(
      Object.entries(given).map(([key, item]) => [
        maskCards(key),
        item !== undefined && hides(key) ? MASK : value(item, depth + 1),
      ]),
    );
  };
  return { hides, text, path, value: (given) => value(given) };
}

export const CARDS_ONLY: Masker = maskerFor([]);
