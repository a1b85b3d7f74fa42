import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readUserFile } from '../../core/text.js';
import { strictBase64 } from './note.js';
import { segmentName } from './segments.js';

const MAX_SUMMARY_BYTES = 16 * 1024;

/** The records from `first` up to, but not including, `end`. */
export interface Span {
  readonly first: number;
  readonly end: number;
}

/**
 * What the Merkle tree needs of a closed segment. While the segment is there, this is a cache that
 * spares a proof the reading. Afterwards it stands in for the segment, and counts only where it leads to a signed root.
 */
export interface Summary extends Span {
  /** The root of each of `subtreesOf(span)`. */
  readonly nodes: readonly Buffer[];
  /** The last record's leaf hash, which is the next one's `prev`. */
  readonly last: Buffer;
}

export function summaryName(first: number): string {
  return segmentName(first).replace('.jsonl', '.tree');
}

export function listSummaries(folder: string): number[] {
  const firsts = readdirSync(folder).flatMap((name) => /^(\d{20})\.tree$/.exec(name)?.[1] ?? []);
  return firsts.map(Number).sort((a, b) => a - b);
}

/** The fewest perfect subtrees that make up a span, from the left. */
export function subtreesOf({ first, end }: Span): Span[] {
  const subtrees: Span[] = [];
  for (let at = first; at < end; ) {
    let width = 1;
    while (at % (width * 2) === 0 && at + width * 2 <= end) width *= 2;
    subtrees.push({ first: at, end: at + width });
    at += width;
  }
  return subtrees;
}

export function readSummary(folder: string, first: number): Summary | undefined {
  try {
    const saved = JSON.parse(readUserFile(join(folder, summaryName(first)), 'a summary', MAX_SUMMARY_BYTES).toString());
    const { end } = saved;
    const [last, ...nodes] = [saved.last, ...saved.nodes].map(strictBase64);
    const usable =
      saved.first === first &&
      Number.isSafeInteger(end) &&
      end > first &&
      nodes.length === subtreesOf({ first, end }).length &&
      [last, ...nodes].every((hash) => hash?.length === 32);
    return usable ? { first, end, nodes: nodes as Buffer[], last: last as Buffer } : undefined;
  } catch {
    return undefined;
  }
}

/** The same records as the fewest spans, in order. */
export function mergeSpans(spans: readonly Span[]): Span[] {
  const merged: Span[] = [];
  for (const { first, end } of spans.toSorted((a, b) => a.first - b.first)) {
    const before = merged.at(-1);
    if (before && first <= before.end) merged[merged.length - 1] = { ...before, end: Math.max(end, before.end) };
    else merged.push({ first, end });
  }
  return merged;
}

/** Whether one of some merged spans holds all of `span`. */
export function covers(spans: readonly Span[], span: Span): boolean {
  return spans.some(({ first, end }) => first <= span.first && span.end <= end);
}
