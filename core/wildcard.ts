/** Compiles a pattern in which `*` stands for any text. It never backtracks, whatever the input. */
export function wildcard(pattern: string): (text: string) => boolean {
  const [first = '', ...middle] = pattern.split('*');
  const last = middle.pop();
  if (last === undefined) return (text) => text === first;
  return (text) => {
    if (!text.startsWith(first) || !text.endsWith(last)) return false;
    let at = first.length;
    for (const piece of middle) {
      const found = text.indexOf(piece, at);
      if (found < 0) return false;
      at = found + piece.length;
    }
    return at <= text.length - last.length;
  };
}

/** Matches any of the patterns, or everything if there is no list. */
export function anyOf(
  patterns: readonly string[] | undefined,
  compile: typeof wildcard = wildcard,
): (text: string) => boolean {
  const tests = patterns?.map(compile);
  return (text) => tests?.some((test) => test(text)) ?? true;
}

/** `/admin/*` also covers `/admin` itself, which most servers treat as the same place. */
export function pathPattern(pattern: string): (path: string) => boolean {
  const matches = wildcard(pattern);
  return pattern.endsWith('/*') ? (path) => matches(path) || matches(`${path}/`) : matches;
}
