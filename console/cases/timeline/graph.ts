import { actorsOf, type Fact, type Key, keysOf, nameOf, principalOf } from '../records.js';
import type { Basis, Link, Strength } from './links.js';

export const MAX_NODES = 200;
export const MAX_EDGES = 600;

export interface Node {
  readonly id: string;
  /** `principal`, `session`, `token`, `device`, `address` or `workload`. */
  readonly kind: Key['kind'];
  readonly value: string;
  readonly iss?: string | undefined;
  records: number;
}

export interface Edge {
  readonly from: string;
  readonly to: string;
  /** What its end is to its beginning. An `actor` edge goes from the actor to whom it acts for. */
  readonly basis: Basis;
  readonly strength: Strength;
  /** The first record that shows it, and how many do. */
  readonly record: string;
  records: number;
}

export interface Graph {
  readonly nodes: readonly Node[];
  readonly edges: readonly Edge[];
  /** Some were left out, at the limits. */
  readonly truncated: boolean;
}

/** Who and what these records name, and which of them appear together. */
export function graphOf(facts: readonly Fact[], links: readonly Link[]): Graph {
  const nodes = new Map<string, Node>();
  const edges = new Map<string, Edge>();
  let truncated = false;
  const nodeOf = (key: Key | undefined): Node | undefined => key && nodes.get(nameOf(key));
  const join = (
    from: Node | undefined,
    to: Node | undefined,
    basis: Basis,
    strength: Strength,
    record: string,
  ): void => {
    if (!from || !to || from === to) return;
    const name = `${from.id} ${to.id} ${basis}`;
    const edge = edges.get(name) ?? { from: from.id, to: to.id, basis, strength, record, records: 0 };
    edge.records++;
    if (edges.has(name) || edges.size < MAX_EDGES) edges.set(name, edge);
    else truncated = true;
  };
  for (const fact of facts) {
    const keys = keysOf(fact).filter(({ kind }) => /^(principal|session|token|device|address|workload)$/.test(kind));
    for (const key of keys) {
      const node = nodeOf(key) ?? { id: `n${nodes.size + 1}`, ...key, records: 0 };
      node.records++;
      if (nodeOf(key) || nodes.size < MAX_NODES) nodes.set(nameOf(key), node);
      else truncated = true;
    }
    const [principal, session] = [principalOf(fact), keys.find(({ kind }) => kind === 'session')];
    const centre = principal ?? keys[0];
    for (const actor of actorsOf(fact)) join(nodeOf(actor), nodeOf(principal), 'actor', 'strong', fact.id);
    for (const key of keys.filter(({ kind }) => kind !== 'principal')) {
      const from = key.kind === 'token' && principal ? (session ?? centre) : centre;
      const weak = key.kind === 'address' || from?.kind === 'address';
      join(nodeOf(from), nodeOf(key), key.kind as Basis, weak ? 'weak' : 'strong', fact.id);
    }
  }
  for (const link of links.filter(({ basis, followed }) => basis === 'workload' && followed)) {
    const workload = facts.find(({ id }) => id === links[(link.from ?? 0) - 1]?.value)?.workload;
    join(
      nodeOf({ kind: 'workload', value: String(workload) }),
      nodeOf(link as Key),
      'workload',
      link.strength,
      link.record ?? '',
    );
  }
  return { nodes: [...nodes.values()], edges: [...edges.values()], truncated };
}
