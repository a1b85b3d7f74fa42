import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client';
import { statusOf } from './access/authorize.js';
import type { Refusals } from './api/refusals.js';
import type { Custody } from './custody.js';
import type { Desk } from './desk.js';
import type { Cosigners } from './witness/cosigners.js';
import type { Witness } from './witness/witness.js';

type Sample = readonly [labels: Record<string, string>, value: number];

/** Gives the way to add a counter that is kept elsewhere. */
export function countersIn(registry: Registry): (name: string, help: string, read: () => number) => void {
  return (name, help, read) => {
    const collect = (): void => {
      made.reset();
      made.inc(read());
    };
    const made: Counter = new Counter({ name: `custos_${name}`, help, registers: [registry], collect });
  };
}

export function createMetrics(
  { state, log, keeper }: Custody,
  witness: Witness,
  cosigners: Cosigners,
  refusals: Refusals,
  { forwarder }: Desk,
): Registry {
  const registry = new Registry();
  const registers = [registry];
  collectDefaultMetrics({ register: registry });
  const gauge = (name: string, help: string, labelNames: string[], read: () => Sample[]): void => {
    const collect = (): void => {
      made.reset();
      for (const [labels, value] of read()) made.set(labels, value);
    };
    const made: Gauge = new Gauge({ name: `custos_${name}`, help, labelNames, registers, collect });
  };
  const counter = countersIn(registry);
  const { alarms, witnessed, requests, holds } = state.tables;
  gauge('log_writable', '1 while records can be written.', [], () => [[{}, Number(log.writable)]]);
  gauge('alarms', 'Alarms that stand.', [], () => [[{}, alarms.size]]);
  gauge('alarm_info', '1 for each alarm that stands.', ['log', 'kind'], () =>
    [...alarms.values()].map(({ log, kind }) => [{ log, kind }, 1]),
  );
  gauge('witnessed_records', 'The size of the last checkpoint that was witnessed.', ['log'], () =>
    [...witnessed.values()].map(({ log, size }) => [{ log }, size]),
  );
  gauge('log_silent_seconds', "Since a log's checkpoint last grew.", ['log'], () =>
    witness.silences().map(([log, ms]) => [{ log }, ms / 1000]),
  );
  gauge('witness_failing', '1 while an outside witness does not cosign.', ['witness'], () =>
    cosigners.all.map(({ key }) => [{ witness: key.name }, Number(cosigners.failing.has(key.name))]),
  );
  gauge('requests_pending', 'Requests that wait for a second person.', [], () => [
    [{}, [...requests.values()].filter((request) => statusOf(request) === 'pending').length],
  ]);
  gauge('legal_holds', 'Incidents under a legal hold.', [], () => [[{}, holds.size]]);
  if (keeper) {
    gauge('vault_backlog', 'Objects that wait for the store.', [], () => [[{}, keeper.backlog().objects]]);
    gauge('vault_backlog_age_seconds', 'How long the oldest has waited.', [], () => [
      [{}, keeper.backlog().ageSeconds],
    ]);
  }
  if (forwarder) {
    const { counts } = forwarder;
    gauge('forward_behind_records', 'Signed records that the SIEM has not taken.', [], () => [[{}, forwarder.behind]]);
    counter('forward_records_total', 'Records that the SIEM has taken.', () => counts.records);
    counter('forward_batches_total', 'Batches that the SIEM has taken.', () => counts.batches);
    counter('forward_failures_total', 'Attempts that failed, and will be made again.', () => counts.failures);
    counter('forward_missed_total', 'Records that were gone before they were sent.', () => counts.missed);
  }
  const refused = new Counter({
    name: 'custos_refusals_total',
    help: 'Refused calls.',
    labelNames: ['rule'],
    registers,
  });
  refusals.onRefusal = (rule) => refused.inc({ rule });
  return registry;
}
