import type { CaseIndex } from '../../console/cases/case-index.js';
import type { Key } from '../../console/cases/records.js';
import type { Link } from '../../console/cases/timeline/links.js';
import {
  type Entry,
  MAX_PAGE,
  startAt,
  type Timeline,
  type TimelineQuery,
  timeline,
} from '../../console/cases/timeline/timeline.js';
import { CustosError } from '../../core/errors.js';
import { printable } from '../../core/words.js';
import { describeLinks, entryCells, pathTo, TIMELINE_HEADING, UNCERTAIN_LEGEND } from '../describe-timeline.js';
import { type Filters, noteUnknownType } from '../filters.js';
import { type Common, columns, report, say } from '../output.js';
import { widthsOf } from '../table.js';
import { withIndex } from '../with-index.js';

/** The narrowest first: of those given, the first is the start and the others are filters. */
const KEYS = ['incident', 'trace', 'token', 'session', 'device', 'principal', 'address', 'workload'] as const;

type Options = Common &
  Filters &
  Partial<Record<(typeof KEYS)[number] | 'type' | 'issuer', string>> & {
    verdict?: 'allow' | 'deny';
    direct?: boolean;
    hints?: boolean;
    why?: boolean;
    skew?: number;
    last?: number;
  };

export async function run(id: string | undefined, options: Options): Promise<boolean> {
  const query = toQuery(id, options);
  noteUnknownType(options.type, ['imported']);
  return withIndex(options, async (index) => {
    const first = timeline(index, query);
    if (!options.why) await printEntries(pagesOf(index, query, first, options.last), first.links, options);
    else if (options.json) for (const link of first.links) await report(options, link, () => '');
    else printLinks(first.links);
    for (const note of first.notes) process.stderr.write(`Note: ${printable(note)}\n`);
    return index.problems().length === 0;
  });
}

function toQuery(id: string | undefined, options: Options): TimelineQuery {
  const { since, until, type, verdict, direct, hints, skew, last, token, issuer } = options;
  if (token !== undefined && !/^[0-9a-f]{64}$/i.test(token))
    throw new CustosError(
      'USAGE',
      '--token takes the SHA-256 of a token, in hex, as in the "token" of "custos log --json".',
    );
  const keys = KEYS.flatMap((kind): Key[] => {
    const [value, iss] = [options[kind], kind === 'principal' || kind === 'session' ? issuer : undefined];
    return value === undefined ? [] : [{ kind, value, iss }];
  });
  const start = id === undefined ? keys.shift() : startAt(id);
  const links = direct ? 'none' : hints ? 'hints' : 'followed';
  const limit = Math.min(last ?? MAX_PAGE, MAX_PAGE);
  return {
    start,
    having: keys,
    links,
    since,
    until,
    type,
    verdict,
    skewMs: skew,
    limit,
    newestFirst: last !== undefined,
  };
}

function* pagesOf(
  index: CaseIndex,
  query: TimelineQuery,
  first: Timeline,
  last: number | undefined,
): Generator<readonly Entry[]> {
  const newest: Entry[] = [];
  for (let page = first; ; page = timeline(index, { ...query, after: page.next })) {
    if (last === undefined) yield page.entries;
    else if (newest.push(...page.entries) >= last) break;
    if (page.next === undefined) break;
  }
  yield newest.slice(0, last).reverse();
}

async function printEntries(
  pages: Iterable<readonly Entry[]>,
  links: readonly Link[],
  options: Options,
): Promise<void> {
  const used = new Set<Link>();
  let widths: number[] | undefined;
  let uncertain = false;
  for (const entries of pages) {
    if (entries.length > 0 && !widths && !options.json) {
      widths = widthsOf([TIMELINE_HEADING, ...entries.map(entryCells)]);
      say(columns(widths, TIMELINE_HEADING));
    }
    for (const entry of entries) {
      const { record, id: _, link, ...place } = entry;
      const path = pathTo(links, link);
      for (const each of path) used.add(each);
      uncertain ||= place.uncertain.length > 0;
      await report(options, { ...record, timeline: { ...place, links: path } }, () =>
        columns(widths ?? [], entryCells(entry)),
      );
    }
    // The index frees what it has read only between turns of the event loop.
    await new Promise(setImmediate);
  }
  if (options.json) return;
  if (!widths) return say('No records.');
  if (uncertain) say(`\n${UNCERTAIN_LEGEND}`);
  const needed = new Set([...used, ...links.filter(({ followed }) => !followed).flatMap(({ n }) => pathTo(links, n))]);
  if (needed.size > 1) say('');
  if (needed.size > 1) printLinks(links.filter((link) => needed.has(link)));
}

function printLinks(links: readonly Link[]): void {
  const [followed, hints] = [links.filter((link) => link.followed), links.filter((link) => !link.followed)];
  say(describeLinks('LINK', followed));
  if (hints.length > 0) say(`\n${describeLinks('HINT', hints)}`);
}
