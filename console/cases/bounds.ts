import { CustosError } from '../../core/errors.js';
import { ALWAYS, type Span } from './index/lookup.js';
import { microsOf } from './records.js';

/** A query's numbers may come straight from an address bar. */
export function bounded(name: string, value: number, max: number): number {
  if (Number.isInteger(value) && value >= 1 && value <= max) return value;
  throw new CustosError('USAGE', `The ${name} must be a whole number from 1 to ${max}.`);
}

export function spanOf({
  since,
  until,
}: {
  readonly since?: string | undefined;
  readonly until?: string | undefined;
}): Span {
  const moment = (name: string, time: string): number => {
    const micros = /^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:\d\d)$/.test(time) ? microsOf(time) : Number.NaN;
    if (!Number.isNaN(micros)) return Math.min(ALWAYS.to, Math.max(ALWAYS.from, micros));
    throw new CustosError('USAGE', `"${name}" is no time. Write it as in 2026-01-05T10:00:00Z.`);
  };
  return {
    from: since === undefined ? ALWAYS.from : moment('since', since),
    to: until === undefined ? ALWAYS.to : moment('until', until),
  };
}
