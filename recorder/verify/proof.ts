import { nodeHash } from './merkle.js';

const HASH_BYTES = 32;

/**
 * Climbs from node `index` of a level whose last node is `last`, as RFC 9162 section 2.1 does, telling
 * `visit` on which side each hash of the proof lies. True if the proof ends exactly at the root.
 */
function climb(
  from: { index: number; last: number },
  proof: readonly Buffer[],
  visit: (sibling: Buffer, onLeft: boolean) => void,
): boolean {
  let { index, last } = from;
  const up = (): void => {
    index = Math.floor(index / 2);
    last = Math.floor(last / 2);
  };
  for (const sibling of proof) {
    if (last === 0 || sibling.length !== HASH_BYTES) return false;
    // The last node of a level has no right sibling, and rises until it is a right child.
    while (index === last && index % 2 === 0) up();
    visit(sibling, index % 2 === 1);
    up();
  }
  return last === 0;
}

export interface TreeHead {
  readonly size: number;
  readonly root: Buffer;
}

/** Whether `leaf` is the leaf hash at `index` in the tree. */
export function provesInclusion(index: number, leaf: Buffer, proof: readonly Buffer[], tree: TreeHead): boolean {
  if (!Number.isSafeInteger(index) || index < 0 || index >= tree.size || leaf.length !== HASH_BYTES) return false;
  let root = leaf;
  const complete = climb({ index, last: tree.size - 1 }, proof, (sibling, onLeft) => {
    root = onLeft ? nodeHash(sibling, root) : nodeHash(root, sibling);
  });
  return complete && root.equals(tree.root);
}

/** Whether `newer` is `older` with leaves added. Nothing can be proved about an empty tree. */
export function provesConsistency(older: TreeHead, newer: TreeHead, proof: readonly Buffer[]): boolean {
  if (older.size < 1 || older.size > newer.size) return false;
  if (older.size === newer.size) return proof.length === 0 && older.root.equals(newer.root);
  const from = { index: older.size - 1, last: newer.size - 1 };
  while (from.index % 2 === 1) {
    from.index = Math.floor(from.index / 2);
    from.last = Math.floor(from.last / 2);
  }
  const [start, ...path] = from.index === 0 ? [older.root, ...proof] : proof;
  if (start?.length !== HASH_BYTES) return false;
  let [olderRoot, newerRoot] = [start, start];
  const complete = climb(from, path, (sibling, onLeft) => {
    if (onLeft) olderRoot = nodeHash(sibling, olderRoot);
    newerRoot = onLeft ? nodeHash(sibling, newerRoot) : nodeHash(newerRoot, sibling);
  });
  return complete && olderRoot.equals(older.root) && newerRoot.equals(newer.root);
}
