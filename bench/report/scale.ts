export interface Scale {
  readonly ticks: readonly number[];
  /** A value's place in the picture. */
  at(value: number): number;
}

const count = (first: number, last: number): number[] => Array.from({ length: last - first + 1 }, (_, n) => first + n);

/** Round steps that take in zero and all the values. */
function evenTicks(values: readonly number[]): number[] {
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  if (low === high) return [0, 1];
  const unit = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = unit * ([1, 2, 5].find((times) => (high - low) / (unit * times) <= 6) ?? 10);
  return count(Math.floor(low / step), Math.ceil(high / step)).map((steps) => steps * step);
}

function decades(values: readonly number[]): number[] {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  if (powers.length === 0) return [1, 10];
  const first = Math.floor(Math.min(...powers));
  return count(first, Math.max(first + 1, Math.ceil(Math.max(...powers)))).map((power) => 10 ** power);
}

export function scaleOf(values: readonly number[], from: number, to: number, log = false): Scale {
  const ticks = log ? decades(values) : evenTicks(values);
  const along = (value: number): number => (log ? Math.log(Math.max(value, ticks[0] as number)) : value);
  const [first, last] = [along(ticks[0] as number), along(ticks.at(-1) as number)];
  return { ticks, at: (value) => from + ((along(value) - first) / (last - first)) * (to - from) };
}

export function showBriefly(value: number): string {
  return value.toLocaleString(
    'en-US',
    Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 },
  );
}
