import { createServer } from 'node:http';
import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client';
import { adminHandler } from '../core/admin.js';
import { now } from '../core/clock.js';
import type { Address } from '../core/config/values.js';
import { formatAddress, listenOn } from '../core/listen.js';
import { tokensAt } from '../core/token-bucket.js';
import type { Context } from './context.js';

/** Serves the worker's health, readiness and metrics. */
export async function serveMetrics(
  { ledger, guard, budget }: Context,
  address: Address,
  logWritable: () => boolean,
): Promise<{ url: string; close(): void }> {
  const registry = new Registry();
  const registers = [registry];
  collectDefaultMetrics({ register: registry });
  const gauge = (name: string, help: string, read: () => number): void => {
    const made: Gauge = new Gauge({ name: `custos_${name}`, help, registers, collect: () => made.set(read()) });
  };
  gauge('budget_captures', 'Full captures that the budget holds now.', () =>
    tokensAt(ledger.budget.captures, budget, now()),
  );
  gauge('incidents_open', 'Incidents under way.', () => ledger.open.size);
  gauge('guard_connected', '1 while a guard keeps the deadlines.', () => Number(guard.pid !== undefined));
  gauge('log_writable', '1 while records can be written.', () => Number(logWritable()));
  const closed = new Counter({
    name: 'custos_incidents_total',
    help: 'Closed incidents.',
    labelNames: ['status'],
    registers,
  });
  const refused = new Counter({
    name: 'custos_captures_refused_total',
    help: 'Full captures that became targeted ones.',
    labelNames: ['reason'],
    registers,
  });
  const failures = new Counter({
    name: 'custos_release_failures_total',
    help: 'Kills and thaws that failed.',
    registers,
  });
  ledger.onEntry = (entry) => {
    if (entry.type === 'incident.closed') closed.inc({ status: entry.status });
    if (entry.type === 'incident.opened' && entry.refused) refused.inc({ reason: entry.refused });
    if (entry.type === 'release.failed') failures.inc();
  };
  const server = createServer(adminHandler(registry, () => (logWritable() ? undefined : 'the log cannot be written')));
  const url = `http://${formatAddress(await listenOn(server, address, 'worker.listen'))}`;
  return { url, close: () => server.close().closeAllConnections() };
}
