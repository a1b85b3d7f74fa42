/** What a decision record needs for an incident to be pieced together, in the paper's order. */
export const ELEMENTS = [
  'identity',
  'identityAttributes',
  'action',
  'resource',
  'riskContext',
  'verdict',
  'time',
] as const;
export type Element = (typeof ELEMENTS)[number];
export type ByElement<T = number> = Record<Element, T>;

export function byElement<T>(make: (element: Element, index: number) => T): ByElement<T> {
  return Object.fromEntries(ELEMENTS.map((element, index) => [element, make(element, index)])) as ByElement<T>;
}

/** One number for each element, scaled so that they add up to 1. */
export function toWeights(numbers: readonly number[]): ByElement {
  const sum = numbers.reduce((a, b) => a + b);
  return byElement((_, index) => (numbers[index] as number) / sum);
}

export const WEIGHTS = {
  reference: toWeights([15, 15, 10, 10, 20, 15, 15]),
  equal: toWeights([1, 1, 1, 1, 1, 1, 1]),
  'identity-heavy': toWeights([25, 25, 7.5, 7.5, 10, 10, 15]),
  'risk-heavy': toWeights([10, 10, 7.5, 7.5, 40, 10, 15]),
  'no-time': toWeights([15, 15, 10, 10, 20, 15, 0]),
} as const;

export function scorePercent(completeness: ByElement, weights: ByElement): number {
  return ELEMENTS.reduce((sum, element) => sum + 100 * weights[element] * completeness[element], 0);
}

/** 1 when no two events share a timestamp, and 0 when all do. */
export function timeResolution(events: number, distinct: number): number {
  return events > 1 && distinct > 0 ? (distinct - 1) / (events - 1) : 0;
}
