import { counted } from '../../../core/words.js';
import type { Database } from '../index/database.js';
import { HOUR_MICROS, NOVELTY } from '../index/layout.js';
import { find, type Span } from '../index/lookup.js';
import { type Fact, type Key, keysOf, momentOf, nameOf, principalOf, sameKey } from '../records.js';
import { type Link, type Links, linkTo } from './links.js';

export const MAX_HINTS = 8;
const MAX_READ = 200;

/** What lies near a story's requests and may have nothing to do with them: their addresses, and alerts on their workloads. */
export function addHints(database: Database, links: Links, requests: ReadonlyMap<Fact, Link>, span: Span): void {
  const followed = links.all.filter((link) => link.followed);
  const firstWith = (kind: Key['kind']): { key: Key; fact: Fact; link: Link }[] => {
    const found = [...requests].flatMap(([fact, link]) =>
      keysOf(fact).flatMap((key) => (key.kind === kind ? [{ key, fact, link }] : [])),
    );
    return [...new Map(found.toReversed().map((each) => [each.key.value, each])).values()];
  };
  const [addresses, workloads] = [firstWith('address'), firstWith('workload')];
  const hint = { strength: 'weak', followed: false } as const;

  for (const { key, fact, link } of addresses.slice(0, MAX_HINTS)) {
    const { hits, full } = find(database, [key], {
      limit: MAX_READ,
      span,
      novelty: [NOVELTY.first],
      newestFirst: true,
    });
    const strangers = hits.map((hit) => hit.fact).filter((each) => !linkTo(followed, each));
    const principals = new Set(strangers.flatMap((each) => principalOf(each) ?? []).map(nameOf));
    const others = [
      principals.size > 0 && `${full ? 'at least ' : ''}${counted(principals.size, 'other principal')}`,
      strangers.some((each) => !principalOf(each)) && 'callers without an identity',
    ].filter(Boolean);
    const why = `the address of ${fact.id}; ${others.length > 0 ? `also used by ${others.join(' and ')}` : `nobody else used it${full ? ' lately' : ''}`}`;
    links.add(key, link, { ...hint, basis: 'address', record: fact.id, why });
  }

  if (requests.size === 0) return;
  // Only the first of an hour's like requests is among these, so the last may have been an hour later.
  const moments = [...requests.keys()].map(momentOf).sort((a, b) => a - b);
  const during = { from: moments[0] as number, to: (moments.at(-1) as number) + HOUR_MICROS };
  const alerts = find(database, [{ kind: 'type', value: 'signal' }], {
    limit: MAX_READ,
    span: during,
    newestFirst: true,
  }).hits;
  let count = 0;
  for (const { fact } of alerts) {
    const keys = keysOf(fact);
    const near = [...addresses, ...workloads].find(({ key }) => keys.some((own) => sameKey(own, key)));
    if (!near || linkTo(followed, fact) || count++ >= MAX_HINTS) continue;
    const basis = near.key.kind as 'address' | 'workload';
    const why = `an alert that names ${near.key.value}, the ${basis} of ${near.fact.id}`;
    links.add({ kind: 'record', value: fact.id }, near.link, { ...hint, basis, record: near.fact.id, why });
  }
}
