const number = (value: number, digits: number): string =>
  value.toLocaleString('en-US', { maximumFractionDigits: digits });

/** Times are UTC everywhere, as in the logs, so that people in two places quote the same one. */
export function formatMoment(time: string, to: 'second' | 'milli' = 'second'): string {
  return time.slice(0, to === 'second' ? 19 : 23).replace('T', ' ');
}

export function formatSpan(ms: number): string {
  const size = Math.abs(ms);
  if (size < 1000) return `${number(ms, size < 100 ? 1 : 0)} ms`;
  if (size < 120_000) return `${number(ms / 1000, size < 10_000 ? 2 : 0)} s`;
  if (size < 7_200_000) return `${number(ms / 60_000, 0)} min`;
  return size < 172_800_000 ? `${number(ms / 3_600_000, 0)} h` : `${number(ms / 86_400_000, 0)} days`;
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${number(bytes / 1024 ** power, 1)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

export function formatCount(count: number): string {
  return number(count, 0);
}

/** Milliseconds since 1970, with the microseconds that `Date` would drop. */
export function millisOf(time: string): number {
  return Date.parse(time) + Number(`0.${/\.\d{3}(\d+)/.exec(time)?.[1] ?? 0}`);
}

export function shorten(text: string, length: number): string {
  const characters = [...text];
  return characters.length > length ? `${characters.slice(0, length - 1).join('')}…` : text;
}
