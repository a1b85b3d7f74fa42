import type { Hit } from '../index/lookup.js';
import { citedBy, type Fact, microsOf, splitId, textOf } from '../records.js';

/** How far two writers' clocks are taken to differ at most. The logs cannot show whether they share one. */
export const DEFAULT_SKEW_MS = 250;
/** How many records on each side of one are compared with it. */
export const NEIGHBOURS = 16;

/** Whose clock a record's place comes from: its writer's, or an imported file's. */
export function clockOf(fact: Fact): string {
  return splitId(fact.id)?.log ?? fact.id;
}

/** When it may have happened. An alert's event lies before its receipt, as far back as the detector says. */
function extentOf({ fact, time }: Hit): { from: number; to: number } {
  const stated = fact.type === 'imported' ? Number.NaN : microsOf(textOf(fact.sourceTime));
  return { from: stated < time ? stated : time, to: time };
}

/** Whether `later` names `earlier`, or a record after it in the same log, as its cause. */
function causedBy(later: Fact, earlier: Fact): boolean {
  const own = splitId(earlier.id);
  return citedBy(later)
    .map(splitId)
    .some((cited) => own && cited?.log === own.log && cited.seq >= own.seq);
}

/** Of two records in the order shown, whether the second may have happened first. */
function mayBeReversed(a: Hit, b: Hit, skewMs: number): boolean {
  if (causedBy(b.fact, a.fact)) return false;
  const [first, second] = [extentOf(a), extentOf(b)];
  if (clockOf(a.fact) === clockOf(b.fact))
    return second.from < b.time && second.from < first.to && a.fact.type !== 'signal';
  if (causedBy(a.fact, b.fact)) return true;
  const skew = Math.max(skewMs, Number(a.fact.skewMs) || 0, Number(b.fact.skewMs) || 0);
  return second.from - first.to < skew * 1000;
}

/** For each of some records in order of time, the ids of the neighbours that it may have to change places with. */
export function uncertainPairs(hits: readonly Hit[], skewMs: number): Map<Hit, string[]> {
  const pairs = new Map(hits.map((hit) => [hit, [] as string[]]));
  for (const [at, a] of hits.entries()) {
    for (const b of hits.slice(at + 1, at + 1 + NEIGHBOURS)) {
      if (!mayBeReversed(a, b, skewMs)) continue;
      pairs.get(a)?.push(b.fact.id);
      pairs.get(b)?.push(a.fact.id);
    }
  }
  return pairs;
}
