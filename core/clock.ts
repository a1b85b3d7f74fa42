/** How far the fine clock may stray from the system clock before it is set again, in milliseconds. */
const MAX_DRIFT_MS = 2;

const DIGITS = Array.from({ length: 1000 }, (_, n) => String(n).padStart(3, '0'));
const SECONDS = DIGITS.slice(0, 60).map((digits) => `${digits.slice(1)}.`);

let origin = performance.timeOrigin;
let cachedMinute = Number.NaN;
let cachedPrefix = '';

const hasStrayed = (elapsed: number): boolean => Math.abs(origin + elapsed - Date.now()) > MAX_DRIFT_MS;

/** `Date.now()` is exact only at the moment at which it moves on. Taken at any other, it would be up to a millisecond behind. */
function findOrigin(): number {
  const [first, limit] = [Date.now(), performance.now() + MAX_DRIFT_MS];
  while (Date.now() === first && performance.now() < limit);
  return Date.now() - performance.now();
}

/** Wall-clock milliseconds, with the fraction that `Date.now()` lacks. It follows steps of the system clock. */
export function now(): number {
  const elapsed = performance.now();
  if (!hasStrayed(elapsed)) return origin + elapsed;
  // A pause of this process between the two readings looks like a step, but not twice.
  if (hasStrayed(performance.now())) origin = findOrigin();
  return origin + performance.now();
}

/** RFC 3339 in UTC with microseconds. */
export function formatTime(ms: number): string {
  const micros = Math.round(ms * 1000);
  const minute = Math.floor(micros / 6e7);
  if (minute !== cachedMinute) {
    cachedMinute = minute;
    cachedPrefix = new Date(minute * 60_000).toISOString().slice(0, 17);
  }
  const [millis, rest] = [Math.floor((micros - minute * 6e7) / 1000), (micros - minute * 6e7) % 1000];
  return `${cachedPrefix}${SECONDS[Math.floor(millis / 1000)]}${DIGITS[millis % 1000]}${DIGITS[rest]}Z`;
}

/** The inverse of `formatTime`. `Date.parse` alone drops the microseconds. */
export function parseTime(time: string): number {
  const micros = /\.\d{3}(\d{3})Z$/.exec(time)?.[1] ?? '0';
  return Date.parse(time) + Number(micros) / 1000;
}

/** The milliseconds from one formatted time to another, to the microsecond. */
export function millisBetween(from: string, to: string): number {
  return Math.round((parseTime(to) - parseTime(from)) * 1000) / 1000;
}

/** Milliseconds on a clock that never steps, and that all processes of a host share. */
export function monotonic(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

/** What `work` gives, or undefined if it takes longer than `ms`. The work is not stopped. */
export async function within<T>(ms: number, work: Promise<T>): Promise<T | undefined> {
  let timer: NodeJS.Timeout | undefined;
  const limit = new Promise<undefined>((resolve) => {
    timer = setTimeout(() => resolve(undefined), ms);
  });
  try {
    return await Promise.race([work, limit]);
  } finally {
    clearTimeout(timer);
  }
}
