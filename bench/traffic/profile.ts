import type { Profiler } from 'node:inspector';

/** A sample belongs to the innermost frame that one of these names, by its file and its function. */
const PARTS: readonly (readonly [part: string, frame: RegExp])[] = [
  ['Garbage collection', /^ \(garbage collector\)/],
  ['Event loop and socket reads', /^ \(program\)/],
  ['Socket writes', /^ write(v|Buffer|\w+String)$/],
  ['Recording', /\/recorder\//],
  ['Policy', /\/engines\//],
  ['Token', /\/core\/tokens\/|\/gateway\/identity\//],
  ['Evidence', /\/gateway\/capture\/(evidence|outbox)|\/vault\/|\/queue\/|age-encryption|@noble|webstreams/],
  ['HTTP client', /\/undici\//],
  ['Rest of the gateway', /\/gateway\//],
  ["Node's HTTP server", /^node:_http_/],
];
const OTHER = "Node's streams and timers";
/** A write that one of these makes is to a file. */
const FILES = /^node:(internal\/)?fs/;

export const PART_NAMES: readonly string[] = [...PARTS.map(([part]) => part), OTHER];

/** Each part's share of the samples in which the main thread was not idle. */
export function sharesOf({ nodes, samples = [] }: Profiler.Profile): Record<string, number> {
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const partOf = new Map<number, string>();
  const visit = (id: number, outer: string, caller: string): void => {
    const { callFrame, children = [] } = byId.get(id) as Profiler.ProfileNode;
    const { url, functionName } = callFrame;
    const named = FILES.test(caller) ? undefined : PARTS.find(([, frame]) => frame.test(`${url} ${functionName}`));
    if (functionName !== '(idle)') partOf.set(id, named?.[0] ?? outer);
    for (const child of children) visit(child, named?.[0] ?? outer, url);
  };
  visit((nodes[0] as Profiler.ProfileNode).id, OTHER, '');
  const parts = samples.flatMap((id) => partOf.get(id) ?? []);
  return Object.fromEntries(
    PART_NAMES.map((name) => [name, parts.filter((part) => part === name).length / parts.length]),
  );
}
