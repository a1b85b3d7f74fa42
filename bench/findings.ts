import type { Attempts } from './attempts.js';
import type { Estimate, Table, Target, Values } from './benchmark.js';
import type { Proportion } from './intervals.js';

export const NOT_MEASURED = '-';

export function showNumber(value: number, digits = 0): string {
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

/** As "4,897 (4,663–4,983)". */
export function show(estimate: Estimate | undefined, digits = 0): string {
  if (!estimate) return NOT_MEASURED;
  const [value, low, high] = [estimate.value, estimate.low, estimate.high].map((each) => showNumber(each, digits));
  if (estimate.low === estimate.high) return value as string;
  return `${value} (${low}${estimate.low < 0 ? ' to ' : '–'}${high})`;
}

export function table(heading: readonly string[], rows: readonly (readonly string[])[]): Table {
  return { kind: 'table', heading, rows };
}

/** The median decides. Its interval is shown, so that a narrow result can be seen to be narrow. */
export function atLeast(measure: string, estimate: Estimate | undefined, bound: number, digits = 2): Target {
  const met = estimate && estimate.value >= bound;
  return { kind: 'target', measure, target: `at least ${bound}`, result: show(estimate, digits), met };
}

export function atMost(measure: string, estimate: Estimate | undefined, bound: number, digits = 2): Target {
  const met = estimate && estimate.value <= bound;
  return { kind: 'target', measure, target: `at most ${bound}`, result: show(estimate, digits), met };
}

export function scaled(estimate: Estimate | undefined, by: number): Estimate | undefined {
  return estimate && { value: estimate.value * by, low: estimate.low * by, high: estimate.high * by };
}

export function inPercent(proportion: Proportion | undefined): Estimate | undefined {
  return proportion && scaled({ ...proportion, value: proportion.share }, 100);
}

/** As "200 of 200 (98.2–100.0%)". */
export function showCount(proportion: Proportion | undefined): string {
  if (!proportion) return NOT_MEASURED;
  const { count, of, low, high } = proportion;
  return `${showNumber(count)} of ${showNumber(of)} (${showNumber(low * 100, 1)}–${showNumber(high * 100, 1)}%)`;
}

export function showSize(mebibytes: number): string {
  return mebibytes < 1024 ? `${mebibytes} MiB` : `${mebibytes / 1024} GiB`;
}

/** A failed attempt has no values, and so misses this target. */
export function everyTime(measure: string, attempts: Attempts, holds: (values: Values) => unknown): Target {
  const [count, total] = [attempts.where(({ values }) => Boolean(holds(values))).all.length, attempts.all.length];
  const result = `${showNumber(count)} of ${showNumber(total)}`;
  return { kind: 'target', measure, target: 'every time', result, met: total > 0 ? count === total : undefined };
}
