import type { Fact } from '../console/cases/records.js';
import type { Link } from '../console/cases/timeline/links.js';
import type { Entry } from '../console/cases/timeline/timeline.js';
import { millisBetween } from '../core/clock.js';
import { counted } from '../core/words.js';
import { type AnyRecord, details, kindOf } from './describe.js';
import { type Cells, table } from './table.js';

export const TIMELINE_HEADING: Cells = ['TIME', 'RECORD', 'LINK', 'WHAT', 'DETAILS'];
export const UNCERTAIN_LEGEND =
  '~ Its order against a neighbour is uncertain: their times are from different clocks, and close.';

const MARKS = { strong: '', inferred: '?', weak: '??' };

const list = (value: unknown): string => [value ?? []].flat().join(', ');
const bytes = (value: unknown): string => counted(Number(value), 'byte');
const lacking = ({ missing }: Fact): string =>
  Array.isArray(missing) && missing.length > 0 ? `; missing ${list(missing.map((each) => each?.part))}` : '';
const cause = (fact: Fact): string =>
  `caused by ${list(fact.signal ?? fact.decisions ?? fact.decision) || fact.cause}${list(fact.contain) && `, then ${list(fact.contain)}`}`;

const STEPS: Readonly<Record<string, (fact: Fact) => string>> = {
  'incident.opened': (fact) =>
    `${fact.incident}: ${fact.tier} capture of ${fact.workload ?? 'requests'}, ${cause(fact)}`,
  'incident.joined': (fact) => `${fact.incident}: also ${cause(fact)}`,
  'hold.active': ({ method }) => `frozen by ${method}`,
  'capture.collected': (fact) => `${fact.collector}: ${list(fact.artifacts) || 'nothing to keep'}${lacking(fact)}`,
  'capture.missed': ({ part, reason }) => `${part}: ${reason}`,
  'capture.finished': (fact) => bytes(fact.bytes),
  'hold.released': ({ why }) => String(why),
  contained: ({ action, by }) => `${action}, by the ${by}`,
  'artifact.sealed': ({ artifact, size, sha256 }) =>
    `${artifact}, ${bytes(size)}, SHA-256 ${String(sha256).slice(0, 12)}`,
  'incident.closed': (fact) => `${fact.incident}: ${fact.status}${lacking(fact)}`,
};

function detailsOf({ record, sourceTime, received }: Entry): string {
  if (Object.hasOwn(STEPS, record.type)) return STEPS[record.type]?.(record) ?? '';
  const lag = record.type === 'signal' && sourceTime ? Math.round(millisBetween(sourceTime, received)) : Number.NaN;
  return [
    details(record as unknown as AnyRecord),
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
