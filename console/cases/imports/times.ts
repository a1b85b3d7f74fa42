import { formatTime } from '../../../core/clock.js';

const WRITTEN =
  /^(\d{4})[-/](\d\d)[-/](\d\d)[T ](\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$/i;
const [EARLIEST_MS, LATEST_MS] = [Date.UTC(1990, 0), Date.UTC(2200, 0)];
const CURE = 'Write it as in 2026-01-05T10:00:00Z, or as seconds or milliseconds since 1970.';

/** An outside time as a record's, with how much later the event may have been, or the reason that it is none. */
export function readTime(given: string, zone: string | undefined): { time: string; coarseMs: number } | string {
  if (/^\d{9,19}(\.\d+)?$/.test(given)) {
    // Between those years, seconds, milliseconds, microseconds and nanoseconds cannot be taken for each other.
    const ms = [1000, 1, 1e-3, 1e-6]
      .map((unit) => Number(given) * unit)
      .find((each) => each >= EARLIEST_MS && each < LATEST_MS);
    return ms === undefined
      ? `is not between 1990 and 2200. ${CURE}`
      : { time: formatTime(ms), coarseMs: /^\d{9,10}$/.test(given) ? 1000 : 0 };
  }
  const [, year, month, day, hour = '', minute, second, fraction, offset = zone] = WRITTEN.exec(given) ?? [];
  if (year === undefined) return `is not understood. ${CURE}`;
  if (offset === undefined) return 'has no zone. Add "zone: UTC", or the offset, to the mapping.';
  const local = `${year}-${month}-${day}T${hour.padStart(2, '0')}:${minute}:${second ?? '00'}`;
  const suffix = /^[a-z]/i.test(offset) ? 'Z' : `${offset.slice(0, 3)}:${offset.length > 3 ? offset.slice(-2) : '00'}`;
  const ms = Date.parse(local + suffix);
  // Date.parse takes 30 February for 2 March.
  if (!(ms >= EARLIEST_MS && ms < LATEST_MS) || !new Date(`${local}Z`).toISOString().startsWith(local))
    return `is no time between 1990 and 2200. ${CURE}`;
  const time = `${new Date(ms).toISOString().slice(0, 20)}${(fraction ?? '').padEnd(6, '0').slice(0, 6)}Z`;
  return { time, coarseMs: fraction ? 0 : second ? 1000 : 60_000 };
}
