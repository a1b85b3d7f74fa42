import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { syncFolder } from '../core/durable.js';
import type { Log } from './log.js';
import { findLast } from './read.js';
import { writeSummary } from './summaries.js';
import { listSegments, segmentName } from './verify/segments.js';
import { listSummaries, mergeSpans, type Span } from './verify/summary.js';

/**
 * Removes one closed segment. Its summary and a signed record come first, so a crash at any step
 * leaves a log that verifies. `stillWanted` is asked again just before each step that cannot be undone.
 */
export async function expireSegment(
  log: Log<never>,
  folder: string,
  span: Span,
  stillWanted: () => boolean = () => true,
): Promise<void> {
  const segments = listSegments(folder);
  if (!segments.includes(span.first) || span.first === segments.at(-1)) return;
  await log.settled();
  // The summary is written afresh, since from now on it cannot be made again.
  const sha256 = await writeSummary(folder, span);
  // Only what is on record is restated: a segment that someone removed must not be adopted as expired.
  const hasGaps = listSummaries(folder).some((first) => !segments.includes(first));
  const earlier = hasGaps ? await findLast<{ gone: Span[] }>(folder, 'log.expired') : undefined;
  if (!stillWanted()) return;
  const { first, end } = span;
  await log.append({ type: 'log.expired', first, end, sha256, gone: mergeSpans([...(earlier?.gone ?? []), span]) });
  await log.checkpoint();
  if (stillWanted()) await removeSegment(folder, first);
}

export async function removeSegment(folder: string, first: number): Promise<void> {
  for (const suffix of ['', '.gz']) await rm(join(folder, segmentName(first) + suffix), { force: true });
  await syncFolder(folder);
}
