import type { Estimate } from './benchmark.js';

export interface Proportion {
  readonly count: number;
  readonly of: number;
  readonly share: number;
  readonly low: number;
  readonly high: number;
}

/** The chance of `count` or more successes. Terms are built as logarithms, since a first term such as 0.5^2000 is 0 as a number. */
function upperTail(count: number, trials: number, chance: number): number {
  const odds = Math.log1p(-chance) - Math.log(chance);
  let [term, sum] = [trials * Math.log(chance), 0];
  for (let successes = trials; successes >= count; successes--) {
    sum += Math.exp(term);
    term += Math.log(successes / (trials - successes + 1)) + odds;
  }
  return sum;
}

function lowerBound(count: number, trials: number, tail: number): number {
  if (count === 0) return 0;
  let [low, high] = [0, 1];
  for (let step = 0; step < 50; step++) {
    const middle = (low + high) / 2;
    if (upperTail(count, trials, middle) < tail) low = middle;
    else high = middle;
  }
  return low;
}

/** `count` successes in `of` trials, with the exact two-sided interval for their chance. */
export function clopperPearson(count: number, of: number, confidence = 0.95): Proportion {
  if (!Number.isInteger(count) || !Number.isInteger(of) || count < 0 || count > of || of === 0)
    throw new RangeError(`${count} of ${of} is not a count of trials`);
  const tail = (1 - confidence) / 2;
  return { count, of, share: count / of, low: lowerBound(count, of, tail), high: 1 - lowerBound(of - count, of, tail) };
}

/** In percent, as "66.7 (54.0–77.8)". */
export function showProportion({ share, low, high }: Proportion): string {
  const [middle, from, to] = [share, low, high].map((value) => (value * 100).toFixed(1));
  return `${middle} (${from}–${to})`;
}

/**
 * The median, between the two order statistics that hold it with 95% confidence whatever the distribution.
 * Fewer than six values cannot give that confidence, and get their whole range.
 */
export function medianInterval(values: readonly number[]): Estimate | undefined {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  const count = sorted.length;
  if (count === 0) return undefined;
  const at = (index: number): number => sorted[index] as number;
  let outside = 0;
  while (upperTail(count - outside - 1, count, 0.5) <= 0.025) outside++;
  const value = (at(Math.floor((count - 1) / 2)) + at(Math.floor(count / 2))) / 2;
  return { value, low: at(outside), high: at(count - 1 - outside) };
}
