import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { writeDurably } from '../core/durable.js';
import { leafHash, Tree } from './verify/merkle.js';
import { readSegment } from './verify/segments.js';
import { type Span, subtreesOf, summaryName } from './verify/summary.js';

/** Reads a closed segment and writes its summary. Gives the SHA-256 of its uncompressed bytes. */
export async function writeSummary(folder: string, span: Span): Promise<string> {
  const { first, end } = span;
  const subtrees = subtreesOf(span);
  const whole = createHash('sha256');
  const nodes: string[] = [];
  let [seq, tree, last] = [first, new Tree(), ''];
  for await (const lines of readSegment(folder, { segment: first, offset: 0 })) {
    for (const { bytes } of lines) {
      const leaf = leafHash(bytes);
      whole.update(bytes).update('\n');
      tree.push(leaf);
      if (++seq !== subtrees[nodes.length]?.end) continue;
      nodes.push(tree.root().toString('base64'));
      [tree, last] = [new Tree(), leaf.toString('base64')];
    }
  }
  if (seq !== end) throw new Error(`segment ${first} holds ${seq - first} records, and should hold ${end - first}`);
  await writeDurably(join(folder, summaryName(first)), `${JSON.stringify({ first, end, nodes, last })}\n`, 0o440);
  return whole.digest('hex');
}
