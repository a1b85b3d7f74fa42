import type { Link } from '../console/cases/timeline/links.js';
import type { Entry } from '../console/cases/timeline/timeline.js';
import { detailsOf, kindOf } from '../console/cases/words.js';
import { type Cells, table } from './table.js';

export const TIMELINE_HEADING: Cells = ['TIME', 'RECORD', 'LINK', 'WHAT', 'DETAILS'];
export const UNCERTAIN_LEGEND =
  '~ Its order against a neighbour is uncertain: their times are from different clocks, and close.';

const MARKS = { strong: '', inferred: '?', weak: '??' };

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
