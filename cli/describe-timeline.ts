import type { Fact } from '../console/cases/records.js';
import type { Link } from '../console/cases/timeline/links.js';
import type { Entry } from '../console/cases/timeline/timeline.js';
import { millisBetween } from '../core/clock.js';
import { type AnyRecord, details, kindOf } from './describe.js';
import { type Cells, table } from './table.js';

export const TIMELINE_HEADING: Cells = ['TIME', 'RECORD', 'LINK', 'WHAT', 'DETAILS'];
export const UNCERTAIN_LEGEND =
  '~ Its order against a neighbour is uncertain: their times are from different clocks, and close.';

const MARKS = { strong: '', inferred: '?', weak: '??' };

/** A step's row need not repeat the incident's cause, and a decision should say under which policy it was made. */
function detailsOf({ record, sourceTime, received }: Entry): string {
  const { decision, signal, ...own } = record;
  const shown: Fact = record.incident && !/^incident\.(opened|joined)$/.test(record.type) ? (own as Fact) : record;
  const lag = record.type === 'signal' && sourceTime ? Math.round(millisBetween(sourceTime, received)) : Number.NaN;
  return [
    details(shown as unknown as AnyRecord),
    record.type === 'decision' &&
      `policy ${String(record.policy)
        .replace(/^sha256:/, '')
        .slice(0, 8)}`,
    !Number.isNaN(lag) && `seen ${Math.abs(lag)} ms ${lag < 0 ? 'later' : 'earlier'} by the detector's clock`,
  ]
    .filter(Boolean)
    .join('  ');
}

export function entryCells(entry: Entry): Cells {
  const { time, id, link, basis, strength, uncertain, record } = entry;
  return [
    `${time.slice(0, 23)}Z${uncertain.length > 0 ? '~' : ' '}`,
    id,
    link === undefined ? undefined : `${link} ${basis}${MARKS[strength ?? 'strong']}`,
    kindOf(record),
    detailsOf(entry),
  ];
}

/** The links from the start to one of them. */
export function pathTo(links: readonly Link[], n: number | undefined): Link[] {
  const link = n === undefined ? undefined : links[n - 1];
  return link ? [...pathTo(links, link.from), link] : [];
}

export function describeLinks(title: string, links: readonly Link[]): string {
  const rows = links.map(({ n, kind, value, strength, why, from }) => [
    String(n),
    `${kind} ${kind === 'token' ? value.slice(0, 12) : value}`,
    from === undefined ? undefined : String(from),
    strength,
    why,
  ]);
  return table([[title, 'TO', 'FROM', 'STRENGTH', 'RESTS ON'], ...rows]);
}
