import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client';
import { now } from '../core/clock.js';
import { tokensAt } from '../core/token-bucket.js';
import type { Context } from './context.js';
import { instanceKey } from './host/processes.js';
import { confinements } from './incidents/confinement.js';

/** No label takes its value from an alert, so a sender cannot grow them. */
export class Metrics {
  readonly registry = new Registry();
  readonly signals = this.#counter('signals', 'Alerts that were handled.', ['detector', 'outcome']);
  readonly signalsRefused = this.#counter('signals_refused', 'Alerts that were not taken in.', ['detector', 'reason']);
  readonly holds = this.#counter('hold_requests', 'Calls of the holds API.', ['outcome']);
  readonly admissions = this.#counter('admissions', 'Reviews of a pod deletion or eviction.', ['outcome']);

  constructor({ ledger, guard, budget, inventory, uploads }: Context, logWritable: () => boolean) {
    const { restraints } = ledger;
    collectDefaultMetrics({ register: this.registry });
    this.gauge('budget_captures', 'Full captures that the budget holds now.', () =>
      tokensAt(ledger.budget.captures, budget, now()),
    );
    this.gauge(
      'incidents_open',
      'Incidents under way.',
      () => [...ledger.open.values()].filter(({ opened }) => opened.cause !== 'alerts').length,
    );
    this.gauge('guard_connected', '1 while a guard keeps the deadlines.', () => Number(guard.pid !== undefined));
    this.gauge('log_writable', '1 while records can be written.', () => Number(logWritable()));
    this.gauge(
      'confined',
      'Instances that are paused or isolated.',
      () => new Set(confinements(restraints, inventory).map(({ instance }) => instanceKey(instance))).size,
    );
    if (uploads) {
      this.gauge('vault_backlog', 'Objects that wait for the store.', () => uploads.backlog().objects);
      this.gauge('vault_backlog_age_seconds', 'How long the oldest has waited.', () => uploads.backlog().ageSeconds);
    }
    const closed = this.#counter('incidents', 'Closed incidents.', ['status']);
    const refused = this.#counter('captures_refused', 'Full captures that became targeted ones.', ['reason']);
    const failures = this.#counter('release_failures', 'Kills and thaws that failed.', []);
    const actions = this.#counter('actions', 'Containment actions.', ['action', 'outcome']);
    const batches = new Set<string>();
    ledger.listen((entry) => {
      if (entry.type === 'incident.opened' && entry.cause === 'alerts') batches.add(entry.incident);
      if (entry.type === 'incident.closed' && !batches.delete(entry.incident)) closed.inc({ status: entry.status });
      if (entry.type === 'incident.opened' && entry.refused) refused.inc({ reason: entry.refused });
      if (entry.type === 'release.failed') failures.inc();
      if (entry.type === 'contained' || entry.type === 'action.done')
        actions.inc({ action: entry.action, outcome: 'done' });
      if (entry.type === 'action.failed' || (entry.type === 'release.failed' && entry.action === 'kill'))
        actions.inc({ action: entry.action, outcome: 'failed' });
    });
  }

  gauge(name: string, help: string, read: () => number): void {
    const gauge: Gauge = new Gauge({
      name: `custos_${name}`,
      help,
      registers: [this.registry],
      collect: () => gauge.set(read()),
    });
  }

  #counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ name: `custos_${name}_total`, help, labelNames, registers: [this.registry] });
  }
}
