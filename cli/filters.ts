import { type Command, InvalidArgumentError } from 'commander';
import { suggest } from '../core/suggest.js';
import { RECORD_TYPES } from '../recorder/entries/types.js';
import { safeLines } from './output.js';

const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export interface Filters {
  readonly principal?: string;
  readonly trace?: string;
  readonly workload?: string;
  readonly since?: string;
  readonly until?: string;
}

/** As a record's `time`, so that comparing the texts compares the times. A time without a zone is UTC, like the log's. */
function parseMoment(text: string): string {
  const [, amount, unit = ''] = /^(\d{1,6})([smhd])$/.exec(text) ?? [];
  const [, day, clock = '00:00', fraction = '', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)?)?$/.exec(text) ?? [];
  const ms = amount
    ? Date.now() - Number(amount) * (UNIT_MS[unit] as number)
    : day
      ? Date.parse(`${day}T${clock}${zone}`)
      : Number.NaN;
  if (Number.isNaN(ms))
    throw new InvalidArgumentError('Give an age such as 15m, 2h or 7d, or a time such as 2026-01-05T10:00:00Z.');
  const iso = new Date(ms).toISOString();
  return amount ? iso.replace('Z', '000Z') : `${iso.slice(0, 20)}${fraction.padEnd(6, '0').slice(0, 6)}Z`;
}

/** Milliseconds. */
export function parseSkew(text: string): number {
  const [, amount, unit = ''] = /^(\d{1,6})(ms|[smh])$/.exec(text) ?? [];
  if (amount === undefined) throw new InvalidArgumentError('Give a time with its unit, such as 0ms, 250ms or 5s.');
  return Number(amount) * (UNIT_MS[unit] ?? 1);
}

export function withFilters(command: Command): Command {
  return command
    .option('--principal <sub>', "only this principal's")
    .option('--trace <id>', "only this trace's")
    .option('--workload <name>', "only this workload's")
    .option('--since <time>', 'from this time or age on, as in 2026-01-05T10:00:00Z or 15m', parseMoment)
    .option('--until <time>', 'up to this time or age', parseMoment);
}

/** An empty answer to a mistyped type would read as "nothing happened". */
export function noteUnknownType(type: string | undefined, also: readonly string[] = []): void {
  const types = [...RECORD_TYPES, ...also];
  if (type === undefined || types.includes(type)) return;
  const stem = type.toLowerCase().replace(/s?(\..*)?$/, '');
  const family = types.filter((each) => each.split('.')[0] === stem);
  const near =
    family.length > 1 && !type.includes('.')
      ? `Near it are: ${family.join(', ')}.`
      : suggest(type, family.length > 0 ? family : types);
  process.stderr.write(safeLines(`Note: no record has the type "${type}". ${near}`));
}

interface Filterable {
  readonly principal?: { readonly sub: string } | undefined;
  readonly trace?: string | undefined;
  readonly workload?: string | undefined;
}

export function passes({ principal, trace, workload, since, until }: Filters, item: Filterable, time: string): boolean {
  return (
    (principal === undefined || item.principal?.sub === principal) &&
    (trace === undefined || item.trace === trace.toLowerCase()) &&
    (workload === undefined || item.workload === workload) &&
    (since === undefined || time >= since) &&
    (until === undefined || time <= until)
  );
}
