import canonicalize from 'canonicalize';

const MAX_LAYOUTS = 16;
const MAX_DEPTH = 4;
/** A field that has had one value so many times running is likely to keep it. */
const STREAK = 8;
const [QUOTE, BACKSLASH, COMMA] = [0x22, 0x5c, 0x2c];
const [OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY] = [0x7b, 0x7d, 0x5b, 0x5d];
const NONE: readonly never[] = [];

/** What each writer below gives, and passes on, in place of a position. */
export const NOT_PLAIN = -1;

interface Field {
  /** Its place among the object's values, which the added ones follow. */
  readonly at: number;
  /** As in `,"name":`. */
  readonly label: Uint8Array;
  last: unknown;
  streak: number;
  /** The label and the last value, while that repeats. */
  whole: Uint8Array | undefined;
}

interface Layout {
  readonly keys: readonly string[];
  readonly addedKeys: readonly string[];
  /** In canonical order. */
  readonly fields: readonly Field[];
}

/** Records come in a few layouts, and the keys of each are sorted only once. */
const layouts: Layout[] = [];

function isSame(a: readonly string[], b: readonly string[]): boolean {
  if (a.length !== b.length) return false;
  for (let at = 0; at < a.length; at++) if (a[at] !== b[at]) return false;
  return true;
}

function layoutOf(keys: readonly string[], addedKeys: readonly string[]): Layout | undefined {
  for (const known of layouts) if (known.addedKeys === addedKeys && isSame(known.keys, keys)) return known;
  if (!keys.every((key) => key.isWellFormed())) return undefined;
  const places = new Map([...keys, ...addedKeys].map((key, at) => [key, at]));
  const fields = [...places.keys()].sort().map((key) => ({
    at: places.get(key) as number,
    label: Buffer.from(`,${canonicalize(key)}:`),
    last: undefined,
    streak: 0,
    whole: undefined,
  }));
  if (layouts.unshift({ keys, addedKeys, fields }) > MAX_LAYOUTS) layouts.pop();
  return layouts[0];
}

/**
 * Writes the RFC 8785 form of an object with some fields added, and gives the position after it. It takes
 * only what is plain: ASCII that needs no escape, in shallow objects and arrays. A position beyond `out` means that it did not fit.
 */
export function putObject(
  out: Uint8Array,
  start: number,
  object: object,
  addedKeys: readonly string[] = NONE,
  added: readonly unknown[] = NONE,
  depth = 0,
): number {
  if (object.constructor !== Object || 'toJSON' in object) return NOT_PLAIN;
  const keys = Object.keys(object);
  const fields = layoutOf(keys, addedKeys)?.fields;
  if (!fields) return NOT_PLAIN;
  const values = Object.values(object);
  let end = start;
  for (const field of fields) {
    const value = field.at < keys.length ? values[field.at] : added[field.at - keys.length];
    if (value !== undefined) end = putField(out, end, field, value, depth);
    if (end === NOT_PLAIN) return end;
  }
  return enclose(out, start, end, OPEN_OBJECT, CLOSE_OBJECT);
}

function putField(out: Uint8Array, start: number, field: Field, value: unknown, depth: number): number {
  if (value !== field.last || typeof value === 'object') {
    field.last = typeof value === 'object' ? undefined : value;
    field.streak = 0;
    field.whole = undefined;
  } else if (field.whole) return putBytes(out, start, field.whole);
  else field.streak += 1;
  const end = putValue(out, putBytes(out, start, field.label), value, depth);
  if (typeof value !== 'object' && field.streak >= STREAK && end !== NOT_PLAIN && end <= out.length)
    field.whole = new Uint8Array(out.subarray(start, end));
  return end;
}

function putBytes(out: Uint8Array, start: number, bytes: Uint8Array): number {
  if (start + bytes.length <= out.length) out.set(bytes, start);
  return start + bytes.length;
}

function putArray(out: Uint8Array, start: number, items: readonly unknown[], depth: number): number {
  if ('toJSON' in items) return NOT_PLAIN;
  let end = start;
  for (const item of items) {
    out[end] = COMMA;
    end = putValue(out, end + 1, item, depth);
    if (end === NOT_PLAIN) return end;
  }
  return enclose(out, start, end, OPEN_ARRAY, CLOSE_ARRAY);
}

/** The opening bracket takes the place of the first item's comma. */
function enclose(out: Uint8Array, start: number, end: number, open: number, close: number): number {
  const last = Math.max(end, start + 1);
  out[start] = open;
  out[last] = close;
  return last + 1;
}

function putValue(out: Uint8Array, start: number, value: unknown, depth: number): number {
  if (typeof value === 'string') return putString(out, start, value);
  if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return putText(out, start, `${value}`);
  if (typeof value !== 'object' || depth === MAX_DEPTH) return NOT_PLAIN;
  return Array.isArray(value)
    ? putArray(out, start, value, depth + 1)
    : putObject(out, start, value, NONE, NONE, depth + 1);
}

function putString(out: Uint8Array, start: number, text: string): number {
  const end = putText(out, start + 1, text);
  if (end === NOT_PLAIN) return end;
  out[start] = QUOTE;
  out[end] = QUOTE;
  return end + 1;
}

function putText(out: Uint8Array, start: number, text: string): number {
  const { length } = text;
  for (let at = 0; at < length; at++) {
    const code = text.charCodeAt(at);
    if (code < 0x20 || code > 0x7e || code === QUOTE || code === BACKSLASH) return NOT_PLAIN;
    out[start + at] = code;
  }
  return start + length;
}
