// What a policy can tell about a request, worked out from Cedar's JSON form of it. Whatever is not recognized counts as reading all.
import type { PolicyJson } from '@cedar-policy/cedar-wasm/nodejs';

/** A question about the path: whether it is this text or, with `like`, matches it with `*` for any text. */
export interface PathTest {
  readonly text: string;
  readonly like: boolean;
}

export interface Reads {
  /** The attributes of the context, or undefined where it is used as a whole. */
  readonly contextKeys: readonly string[] | undefined;
  /** All that is asked about `context.path` and the resource, or undefined where more is done with either. */
  readonly pathTests: readonly PathTest[] | undefined;
}

interface Operands {
  readonly left?: Node;
  readonly right?: Node;
  readonly attr?: unknown;
  readonly pattern?: readonly ('Wildcard' | { readonly Literal: string })[];
}
type Node = Operands & { readonly Var?: unknown; readonly Value?: unknown } & {
  readonly [Operator in '.' | '==' | '!=' | 'like']?: Operands;
};

const isNode = (value: unknown): value is Node => typeof value === 'object' && value !== null;
const isPath = (node: Node | undefined): boolean => node?.['.']?.left?.Var === 'context' && node['.'].attr === 'path';

/** `context.x` and `context has x` both have the context as `left` and the name as `attr`. */
function findContextKeys(node: unknown, found: string[]): boolean {
  if (!isNode(node)) return true;
  const [name] = [node.attr].flat();
  if (node.left?.Var === 'context' && typeof name === 'string') return found.push(name) > 0;
  return node.Var !== 'context' && Object.values(node).every((inner) => findContextKeys(inner, found));
}

function toPathTest(node: Node): PathTest | undefined {
  const compared = node['=='] ?? node['!='];
  if (isPath(compared?.left) && typeof compared?.right?.Value === 'string')
    return { text: compared.right.Value, like: false };
  const pattern = isPath(node.like?.left) ? node.like?.pattern : undefined;
  if (!pattern || pattern.some((piece) => piece !== 'Wildcard' && piece.Literal.includes('*'))) return undefined;
  return { text: pattern.map((piece) => (piece === 'Wildcard' ? '*' : piece.Literal)).join(''), like: true };
}

function findPathTests(node: unknown, found: PathTest[]): boolean {
  if (!isNode(node)) return true;
  const test = toPathTest(node);
  if (test) return found.push(test) > 0;
  return !isPath(node) && node.Var !== 'resource' && Object.values(node).every((inner) => findPathTests(inner, found));
}

function findInScope(scope: PolicyJson['resource'], found: PathTest[]): boolean {
  if (scope.op !== '==') return scope.op === 'All';
  const id = (scope as { entity?: { id?: unknown } }).entity?.id;
  return typeof id === 'string' && found.push({ text: id, like: false }) > 0;
}

export function readsOf({ resource, conditions }: PolicyJson): Reads {
  const [keys, tests]: [string[], PathTest[]] = [[], []];
  if (!findContextKeys(conditions, keys)) return { contextKeys: undefined, pathTests: undefined };
  const onlyTested = findInScope(resource, tests) && findPathTests(conditions, tests);
  return { contextKeys: keys, pathTests: onlyTested ? tests : undefined };
}
