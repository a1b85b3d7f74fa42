import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { writeDurably } from '../core/durable.js';
import type { Chain } from './verify/chain.js';
import { leafHash, Tree } from './verify/merkle.js';
import { readSegment } from './verify/segments.js';
import { type Span, type Summary, subtreesOf, summaryName } from './verify/summary.js';

export function saveSummary(folder: string, { first, end, nodes, last }: Summary): Promise<void> {
  const saved = { first, end, nodes: nodes.map((node) => node.toString('base64')), last: last.toString('base64') };
  return writeDurably(join(folder, summaryName(first)), `${JSON.stringify(saved)}\n`, 0o440);
}

/** Reads a closed segment and writes its summary. Gives the SHA-256 of its uncompressed bytes. */
export async function writeSummary(folder: string, span: Span): Promise<string> {
  const { first, end } = span;
  const subtrees = subtreesOf(span);
  const whole = createHash('sha256');
  const nodes: Buffer[] = [];
  let [seq, tree] = [first, new Tree()];
  let last: Buffer = Buffer.alloc(0);
  for await (const lines of readSegment(folder, { segment: first, offset: 0 })) {
    for (const { bytes } of lines) {
      const leaf = leafHash(bytes);
      whole.update(bytes).update('\n');
      tree.push(leaf);
      if (++seq !== subtrees[nodes.length]?.end) continue;
      nodes.push(tree.root());
      [tree, last] = [new Tree(), leaf];
    }
  }
  if (seq !== end) throw new Error(`segment ${first} holds ${seq - first} records, and should hold ${end - first}`);
  await saveSummary(folder, { first, end, nodes, last });
  return whole.digest('hex');
}

/**
 * Gathers a segment's summary from the log's own tree while it is written, which spares reading and hashing it again.
 * A span's subtrees first grow and then shrink. The tree merges the growing ones with what came before the
 * segment, so each is kept as it completes. The shrinking ones are the tree's last peaks.
 */
export class SummaryDraft {
  readonly #first: number;
  readonly #growing: Buffer[] = [];
  /** The next growing subtree has 2 ** height leaves, and is complete at this size. */
  #height = 0;
  #completeAt = 0;

  constructor(first: number) {
    this.#first = first;
    if (first > 0) this.#expectFrom(first);
  }

  /** Call before `leaf` is pushed. */
  notice({ size, peaks }: Tree, leaf: Buffer): void {
    if (size + 1 !== this.#completeAt) return;
    const subtree = new Tree(2 ** this.#height - 1, peaks.slice(peaks.length - this.#height));
    subtree.push(leaf);
    this.#growing.push(subtree.root());
    this.#expectFrom(size + 1);
  }

  finish({ size: end, prev, tree: { peaks } }: Chain): Summary {
    const first = this.#first;
    const shrinking = subtreesOf({ first, end }).length - this.#growing.length;
    const nodes = [...this.#growing, ...peaks.slice(peaks.length - shrinking)];
    return { first, end, nodes, last: Buffer.from(prev, 'base64') };
  }

  #expectFrom(start: number): void {
    while (start % 2 ** (this.#height + 1) === 0) this.#height += 1;
    this.#completeAt = start + 2 ** this.#height;
  }
}
