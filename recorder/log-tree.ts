import { LRUCache } from 'lru-cache';
import { CustosError } from '../core/errors.js';
import { leafHash, nodeHash, Tree } from './verify/merkle.js';
import { listSegments, readSegment } from './verify/segments.js';
import { listSummaries, readSummary, type Span, subtreesOf } from './verify/summary.js';

const HELD_SEGMENTS = 3;
/** Smaller subtrees are quicker to hash again than to remember. */
const REMEMBERED_WIDTH = 64;

/** Where RFC 6962 splits a span: after the largest power of two that is less than its width. */
function middleOf({ first, end }: Span): number {
  let width = 1;
  while (width * 2 < end - first) width *= 2;
  return first + width;
}

/**
 * The Merkle tree of a log as it lies on the disk. It reads only the segments that a question cuts
 * through, and takes the rest from their summaries. Nothing that it gives is verified.
 */
export class LogTree {
  /** The segments that have been read in full. */
  readonly read = new Set<number>();
  readonly #folder: string;
  readonly #present: ReadonlySet<number>;
  readonly #firsts: readonly number[];
  readonly #useCaches: boolean;
  readonly #nodes = new Map<string, Buffer>();
  readonly #summarized = new Set<number>();
  readonly #leaves = new LRUCache<number, Buffer[]>({ max: HELD_SEGMENTS });

  /** Make it after reading the checkpoint that it is to be asked about. */
  constructor(folder: string, useCaches = true) {
    this.#folder = folder;
    this.#useCaches = useCaches;
    this.#present = new Set(listSegments(folder));
    this.#firsts = [...new Set([...this.#present, ...listSummaries(folder)])].sort((a, b) => a - b);
  }

  /** RFC 6962's audit path, from the leaf's sibling upward. */
  async inclusion(seq: number, size: number): Promise<Buffer[]> {
    const path: Buffer[] = [];
    for (let span = { first: 0, end: size }; span.end - span.first > 1; ) {
      const [left, right] = halves(span);
      path.unshift(await this.#hash(seq < left.end ? right : left));
      span = seq < left.end ? left : right;
    }
    return path;
  }

  /** RFC 6962's consistency proof. From an empty tree there is nothing to prove. */
  async consistency(older: number, size: number): Promise<Buffer[]> {
    if (older === 0) return [];
    const proof: Buffer[] = [];
    let span = { first: 0, end: size };
    while (span.end > older) {
      const [left, right] = halves(span);
      proof.unshift(await this.#hash(older <= left.end ? right : left));
      span = older <= left.end ? left : right;
    }
    return span.first === 0 ? proof : [await this.#hash(span), ...proof];
  }

  /** The tree of the first `size` records. */
  async upTo(size: number): Promise<Tree> {
    const peaks: Buffer[] = [];
    for (const span of subtreesOf({ first: 0, end: size })) peaks.push(await this.#hash(span));
    return new Tree(size, peaks);
  }

  async #hash(span: Span): Promise<Buffer> {
    const place = this.#firsts.findLastIndex((first) => first <= span.first);
    const [segment = 0, next = Number.POSITIVE_INFINITY] = [this.#firsts[place], this.#firsts[place + 1]];
    this.#takeSummary(segment);
    const known = this.#nodes.get(keyOf(span));
    if (known) return known;
    if (span.end <= next) return this.#within(span, segment, await this.#leavesOf(segment));
    const [left, right] = halves(span);
    const hash = nodeHash(await this.#hash(left), await this.#hash(right));
    this.#nodes.set(keyOf(span), hash);
    return hash;
  }

  #within(span: Span, segment: number, leaves: readonly Buffer[]): Buffer {
    const width = span.end - span.first;
    if (width === 1) return leaves[span.first - segment] ?? this.#lacks(span.first);
    const remembered = width >= REMEMBERED_WIDTH;
    const known = remembered && this.#nodes.get(keyOf(span));
    if (known) return known;
    const [left, right] = halves(span);
    const hash = nodeHash(this.#within(left, segment, leaves), this.#within(right, segment, leaves));
    if (remembered) this.#nodes.set(keyOf(span), hash);
    return hash;
  }

  #takeSummary(segment: number): void {
    if (this.#summarized.has(segment) || (!this.#useCaches && this.#present.has(segment))) return;
    this.#summarized.add(segment);
    const summary = readSummary(this.#folder, segment);
    if (!summary) return;
    for (const [index, span] of subtreesOf(summary).entries())
      this.#nodes.set(keyOf(span), summary.nodes[index] as Buffer);
  }

  async #leavesOf(segment: number): Promise<Buffer[]> {
    const held = this.#leaves.get(segment);
    if (held) return held;
    if (!this.#present.has(segment)) this.#lacks(segment);
    const leaves: Buffer[] = [];
    for await (const lines of readSegment(this.#folder, { segment, offset: 0 }))
      for (const line of lines) if (!line.torn) leaves.push(leafHash(line.bytes));
    this.read.add(segment);
    this.#leaves.set(segment, leaves);
    return leaves;
  }

  #lacks(seq: number): never {
    throw new CustosError('LOG_DAMAGED', `${this.#folder}: record ${seq} is not here. Run "custos verify".`);
  }
}

const keyOf = ({ first, end }: Span): string => `${first}-${end}`;

function halves(span: Span): [Span, Span] {
  const middle = middleOf(span);
  return [
    { first: span.first, end: middle },
    { first: middle, end: span.end },
  ];
}
