// The log has already failed when these run. They only work out which record to name.
import { type Envelope, parseRecord } from './chain.js';
import type { Head } from './head.js';
import { leafHash, subtreeSizes, type Tree } from './merkle.js';
import type { TreeHead } from './proof.js';

function rootWith(tree: Tree, ...leaves: Buffer[]): Buffer {
  const longer = tree.copy();
  for (const leaf of leaves) longer.push(leaf);
  return longer.root();
}

export interface BrokenLink {
  /** The tree without the earlier of the two records. */
  readonly before: Tree;
  readonly later: Envelope;
  readonly laterLine: Buffer;
  readonly nextLine: Buffer | undefined;
}

/**
 * A broken link means that the earlier record was changed, or the later one's `prev`. If the record
 * after them, or a checkpoint, vouches for the later one, the earlier is to blame.
 */
export function blameLink({ before, later, laterLine, nextLine }: BrokenLink, signed: TreeHead): number {
  const laterLeaf = leafHash(laterLine);
  const next = nextLine && parseRecord(nextLine);
  const claimed = Buffer.from(later.prev, 'base64');
  let vouched = true;
  if (later.seq === 0 || later.seq === signed.size || claimed.length !== 32) vouched = false;
  else if (later.seq + 1 === signed.size) vouched = rootWith(before, claimed, laterLeaf).equals(signed.root);
  else if (typeof next === 'object') vouched = next.prev === laterLeaf.toString('base64');
  return vouched ? later.seq - 1 : later.seq;
}

/**
 * The records among which a self-consistent chain first departs from a signed root. The root alone
 * cannot say; a head that leads to that root narrows it to one subtree, or to the last record.
 */
export function blameRoot(beforeLast: Tree, signed: TreeHead, head: Head | undefined): [number, number] {
  const last = signed.size - 1;
  if (head?.before.size !== last || !rootWith(head.before.tree, head.leaf).equals(signed.root)) return [0, last];
  let first = 0;
  for (const [index, size] of subtreeSizes(last).entries()) {
    if (!beforeLast.peaks[index]?.equals(head.before.tree.peaks[index] as Buffer)) return [first, first + size - 1];
    first += size;
  }
  return [last, last];
}
