export const MAX_PATH_LENGTH = 8192;

/** A request target that every reasonable server reads the same way. */
export interface Target {
  /** Decoded once. An encoded slash stays `%2F`, so that it cannot pass for a separator. */
  readonly path: string;
  /** What is forwarded: the client's bytes, with needless escapes such as `%61` undone. */
  readonly encodedPath: string;
  /** With its `?`, or empty. Untouched. */
  readonly query: string;
  readonly hasEncodedSlash: boolean;
}

export interface Malformed {
  readonly status: number;
  readonly problem: string;
}

/** Segments of plain characters that do not begin with a dot: nearly every path, and nothing to decide. */
const PLAIN = /^\/(?:[\w~-][\w.~-]*(?:\/|$))*$/;

const AMBIGUITIES: [RegExp, string][] = [
  [/[\p{Cc}\u2028\u2029]/u, 'the path holds a control character'],
  [/\\/, 'the path holds a backslash'],
  // Some servers drop what follows a semicolon, and Windows drops spaces, before they resolve dots.
  [/\/ *\. *\.? *(?:[/;]|$)/, 'the path holds a dot segment'],
  [/\/(?:;[^/]*)?\//, 'the path holds an empty segment'],
  [/%(?:25)*(?:2e|2f|5c)/i, 'the path is encoded twice'],
];

/** Refuses a target that servers disagree on. It is never repaired: a repair would be one more reading. */
export function parseTarget(raw: string): Target | Malformed {
  const mark = raw.indexOf('?');
  const given = mark < 0 ? raw : raw.slice(0, mark);
  const query = mark < 0 ? '' : raw.slice(mark);
  const refuse = (problem: string): Malformed => ({ status: 400, problem });
  if (given.length > MAX_PATH_LENGTH)
    return { status: 414, problem: `the path is longer than ${MAX_PATH_LENGTH} bytes` };
  if (/[^\x21\x22\x24-\x7e\x80-\xff]/.test(raw))
    return refuse('the target holds a space, a "#" or a control character');
  if (PLAIN.test(given)) return { path: given, encodedPath: given, query, hasEncodedSlash: false };
  if (!given.startsWith('/')) return refuse('the target is not a path');
  if (/%(?![0-9a-f]{2})/i.test(given)) return refuse('the path holds a broken escape');

  const encodedPath = given
    .replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`)
    .replace(/%([0-9a-f]{2})/gi, (escaped, hex: string) => {
      const character = String.fromCharCode(Number.parseInt(hex, 16));
      return /[\w.~-]/.test(character) ? character : escaped;
    });
  let pieces: string[];
  try {
    pieces = encodedPath.split(/%2f/i).map(decodeURIComponent);
  } catch {
    return refuse('the path is not UTF-8');
  }
  const fullyDecoded = pieces.join('/');
  const path = pieces.join('%2F');
  // "http:%2F%2F" in a segment is what encoded slashes are for, so it is not an empty segment.
  const ambiguity = AMBIGUITIES.find(([pattern, problem]) =>
    pattern.test(problem.endsWith('empty segment') ? path : fullyDecoded),
  );
  return ambiguity ? refuse(ambiguity[1]) : { path, encodedPath, query, hasEncodedSlash: pieces.length > 1 };
}

/** The path as servlet containers read it, without `;name=value` parameters, if that is another path. */
export function withoutParameters(target: Target): Target | undefined {
  if (!target.path.includes(';')) return undefined;
  const encodedPath = target.encodedPath.replace(/(?:;|%3b)[^/]*/gi, '');
  return { ...target, path: target.path.replace(/;[^/]*/g, ''), encodedPath };
}

/** The host name of a `Host` header: lower case, without port or final dot. Undefined if it is no host. */
export function parseHost(authority: string): string | undefined {
  return /^((?:[\w-]+\.)*[\w-]+|\[[\da-f:.]+\]|)\.?(?::\d{0,5})?$/.exec(
    authority.length > 260 ? '/' : authority.toLowerCase(),
  )?.[1];
}
