/** Drops the noise of binary fractions, so that 62 + 9.95 is 71.95. */
export function tidy(value: number): number {
  return Number(value.toPrecision(12));
}

/** Three significant digits, yet every whole unit: 0.0123, 95.7, 644, 1174. */
export function rounded(value: number): number {
  return value >= 100 ? Math.round(value) : Number(value.toPrecision(3));
}
