import { tidy } from '../rounding.js';
import { MiB, type Parameters, REFERENCE } from './model.js';

/** The paper's low and high values around its reference point. */
const RANGES = {
  fullSize: [128 * MiB, 8192 * MiB],
  cap: [0.005, 1],
  fullDays: [7, 365],
  rate: [100, 5000],
  highRisk: [0.005, 0.1],
  targeted: [0.05, 0.5],
} as const;

export type Varied = keyof typeof RANGES;
export const VARIED = Object.keys(RANGES) as Varied[];
export const BURST_FACTORS = [1, 5, 20] as const;

/** A low and a high value that stand to the given one as the paper's do to its own. Zero has no multiples, so it gets the paper's. */
export function rangeOf(parameters: Parameters, name: Varied): { low: number; high: number } {
  const scale = parameters[name] / REFERENCE[name] || 1;
  const most = { highRisk: 1 - parameters.targeted, targeted: 1 - parameters.highRisk }[name as string] ?? Infinity;
  const scaled = (value: number): number => tidy(Math.min(most, value * scale));
  return { low: scaled(RANGES[name][0]), high: scaled(RANGES[name][1]) };
}
