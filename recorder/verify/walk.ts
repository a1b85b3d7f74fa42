import { messageOf } from '../../core/errors.js';
import type { Chain } from './chain.js';
import { type Anchors, Checker } from './checker.js';
import type { Fault } from './fault.js';
import { listSegments, type Position, readSegment, segmentName } from './segments.js';
import { readSummary, type Span } from './summary.js';

/** `end` follows the last whole record. A crash can leave `tornBytes` of an unfinished line after it. */
export type Outcome =
  | { readonly fault: Fault }
  | { readonly end: Position; readonly tornBytes: number; readonly adopted: number; readonly gaps: Span[] };

/** Checks a log from a position to its end. `chain` is the state at `from`, and grows with each good record. */
export async function walk(folder: string, from: Position, chain: Chain, anchors: Anchors): Promise<Outcome> {
  const segments = listSegments(folder).filter((segment) => segment >= from.segment);
  const checker = new Checker(chain, anchors);
  const fail = (kind: Fault['kind'], file: string, problem: string): Outcome => ({
    fault: checker.brokenLink() ?? { kind, seq: chain.size, file, message: `record ${chain.size} ${problem}` },
  });
  let end = from;
  let tornBytes = 0;
  for (const segment of segments) {
    const file = segmentName(segment);
    if (segment !== from.segment) end = { segment, offset: 0 };
    while (end.offset === 0 && chain.size < segment) {
      const summary = readSummary(folder, chain.size);
      if (!summary || summary.end > segment) break;
      const fault = checker.skip(summary);
      if (fault) return { fault };
    }
    if (end.offset === 0 && segment !== chain.size) {
      return fail('sequence', file, `should be next, but the next segment is ${file}: records were removed or added`);
    }
    try {
      for await (const lines of readSegment(folder, end)) {
        for (const line of lines) {
          if (line.torn && segment === segments.at(-1)) {
            tornBytes = line.length;
            continue;
          }
          const fault = checker.take(line);
          if (fault) return { fault };
          end = { segment, offset: line.offset + line.length + 1 };
        }
      }
    } catch (error) {
      return fail('unreadable', file, `cannot be read from ${file}: ${messageOf(error)}`);
    }
  }
  const fault = checker.finish();
  return fault ? { fault } : { end, tornBytes, adopted: checker.adopted, gaps: checker.gaps };
}
