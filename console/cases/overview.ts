import { now, parseTime } from '../../core/clock.js';
import { charge, tokensAt } from '../../core/token-bucket.js';
import type { Opened, State } from '../../recorder/entries/worker.js';
import type { CaseIndex } from './case-index.js';
import { ALWAYS, find } from './index/lookup.js';
import { splitId } from './records.js';

/** A worker restates its budget every 1,000 records, so no more than that many incidents follow. */
const MAX_READ = 1000;

export interface BudgetLeft {
  readonly worker: string;
  /** Full captures that it would admit now, of `burst`. It gains `rate` a second. */
  readonly captures: number;
  readonly burst: number;
  readonly rate: number;
}

/** Each worker's capture budget, as its log tells it. */
export function budgetsLeft({ database }: CaseIndex): BudgetLeft[] {
  const states = find(database, [{ kind: 'type', value: 'state' }], { limit: 64, newestFirst: true }).hits;
  const budgets = new Map<string, BudgetLeft>();
  for (const { fact } of states) {
    const { log = '', seq = 0 } = splitId(fact.id) ?? {};
    const { budget, allowance } = fact as unknown as State;
    if (budgets.has(log) || !allowance) continue;
    // An incident is placed at its receipt, which can be a little before the state that precedes its record.
    const span = { ...ALWAYS, from: Math.round((parseTime(fact.time) - 60_000) * 1000) };
    let bucket = budget.captures;
    for (const hit of find(database, [{ kind: 'type', value: 'incident.opened' }], {
      span,
      limit: MAX_READ,
      newestFirst: true,
    }).hits.reverse()) {
      const [{ tier, target, cause, received }, at] = [hit.fact as unknown as Opened, splitId(hit.fact.id)];
      if (at?.log === log && at.seq > seq && tier === 'full' && target && cause !== 'operator')
        bucket = charge(bucket, allowance, parseTime(received));
    }
    budgets.set(log, { worker: log, captures: Math.max(0, tokensAt(bucket, allowance, now())), ...allowance });
  }
  return [...budgets.values()];
}
