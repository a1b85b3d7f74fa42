import type { HeaderList, HeaderMap } from '../../engines/engine.js';

export type Headers = Record<string, string | string[]>;

const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
  'http2-settings',
]);

/** What only Custos may say, and what makes some frameworks serve another path than the one asked for. */
const NEVER_FROM_OUTSIDE = /^(?:(?:x-)?custos-|x-original-ur[il]$|x-rewrite-url$|proxy$|expect$)/;

/** What only a trusted proxy may say about a client. */
const ABOUT_THE_CLIENT = /^(?:x-forwarded-|forwarded$|x-real-ip$|x-client-ip$|true-client-ip$)/;

/** CGI and WSGI read `_` and `.` in a header's name as `-`. */
export function plainSpelling(name: string): string {
  return name.replace(/[_.]/g, '-');
}

/** A client can make up names without end, so only so many short ones are remembered. */
const MAX_KNOWN_NAMES = 1024;
const MAX_KNOWN_NAME_LENGTH = 64;

interface NameFacts {
  readonly spelt: string;
  readonly neverFromOutside: boolean;
  readonly aboutTheClient: boolean;
}

const knownNames = new Map<string, NameFacts>();

function factsOf(name: string): NameFacts {
  let facts = knownNames.get(name);
  if (facts) return facts;
  const spelt = plainSpelling(name);
  facts = { spelt, neverFromOutside: NEVER_FROM_OUTSIDE.test(spelt), aboutTheClient: ABOUT_THE_CLIENT.test(spelt) };
  if (knownNames.size >= MAX_KNOWN_NAMES) knownNames.clear();
  if (name.length <= MAX_KNOWN_NAME_LENGTH) knownNames.set(name, facts);
  return facts;
}

/** A copy without the headers that concern only one connection, those named in `Connection` included. */
export function endToEnd(headers: HeaderMap, drop?: (name: string) => boolean): Headers {
  const { connection } = headers;
  const named =
    connection === undefined || connection === 'keep-alive'
      ? undefined
      : String(connection)
          .toLowerCase()
          .split(/\s*,\s*/);
  const kept: Headers = {};
  for (const name in headers) {
    const value = headers[name];
    if (value === undefined || name[0] === ':' || name === '__proto__' || HOP_BY_HOP.has(name) || drop?.(name))
      continue;
    if (!named?.includes(name) || name === 'content-length' || name === 'host') kept[name] = value;
  }
  return kept;
}

/**
 * A request's headers, less all that its sender may not say. The policy sees these and the upstream
 * gets these. Other spellings of their names go too.
 */
export function admitHeaders(headers: HeaderMap, trusted: boolean, riskHeader: string | undefined): Headers {
  const risk = factsOf(riskHeader ?? '').spelt;
  const admitted = endToEnd(headers, (name) => {
    const { spelt, neverFromOutside, aboutTheClient } = factsOf(name);
    if (neverFromOutside) return true;
    return (aboutTheClient || spelt === risk) && (!trusted || (spelt !== name && name !== riskHeader));
  });
  const authority = headers[':authority'];
  if (authority !== undefined) admitted.host = authority;
  return admitted;
}

/** Adds a list's values to the headers. With `replace`, values that were there before go. */
export function addHeaders(headers: Headers, list: HeaderList, replace = false): Headers {
  if (replace) for (const [name] of list) delete headers[name];
  for (const [name, value] of list)
    headers[name] = Object.hasOwn(headers, name) ? [headers[name] ?? [], value].flat() : value;
  return headers;
}

/** The first of `names` that a raw header list has more than once. Servers differ on which copy counts. */
export function repeatedHeader(rawHeaders: readonly string[], names: readonly string[]): string | undefined {
  const seen: string[] = [];
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = (rawHeaders[index] as string).toLowerCase();
    if (!names.includes(name)) continue;
    if (seen.includes(name)) return name;
    seen.push(name);
  }
  return undefined;
}

/** Node's HTTP/2 refuses to repeat many headers that servers do repeat. Only cookies cannot be joined. */
export function joinRepeats(headers: Headers): void {
  for (const [name, value] of Object.entries(headers)) {
    if (Array.isArray(value) && name !== 'set-cookie') headers[name] = [...new Set(value)].join(', ');
  }
}
