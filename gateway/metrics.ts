import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import type { Decision } from '../recorder/entries/gateway.js';
import type { DenialKind } from './judge.js';

export interface Readings {
  inFlight(): number;
  logWritable(): boolean;
  backlog(kind: 'capture' | 'evidence'): number;
}

/** No label takes its value from a request, so a client cannot grow them. */
export class Metrics {
  readonly registry = new Registry();
  readonly #decisions: Counter = new Counter({
    name: 'custos_decisions_total',
    help: 'Recorded decisions.',
    labelNames: ['verdict', 'reason', 'tier'],
    registers: [this.registry],
    collect: () => {
      if (this.#ordinary > 0) this.#decisions.inc({ verdict: 'allow', reason: '', tier: 'routine' }, this.#ordinary);
      this.#ordinary = 0;
    },
  });
  /** Routine allows that the counter has not been told of. It takes microseconds to look up a set of labels. */
  #ordinary = 0;
  readonly dropped = this.#counter('dropped', 'Things shed or refused without a record of their own.', ['what']);
  readonly upstreamFailures = this.#counter('upstream_failures', 'Requests that the upstream did not answer.', [
    'cause',
  ]);
  readonly reloads = this.#counter('reloads', 'Attempts to load a changed configuration or policy.', ['outcome']);
  readonly #decisionSeconds = new Histogram({
    name: 'custos_decision_seconds',
    help: 'From the request to its record being written.',
    buckets: [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5],
    registers: [this.registry],
  });
  readonly policy = new Gauge({
    name: 'custos_policy_info',
    help: 'The policy in force.',
    labelNames: ['engine', 'policy'],
    registers: [this.registry],
  });

  decided({ verdict, tier }: Decision, reason: DenialKind | undefined, seconds: number): void {
    if (reason === undefined && tier === 'routine') this.#ordinary += 1;
    else this.#decisions.inc({ verdict, reason: reason ?? '', tier });
    this.#decisionSeconds.observe(seconds);
  }

  /** Adds the figures that are read when they are asked for. */
  observe(readings: Readings): void {
    collectDefaultMetrics({ register: this.registry });
    this.#gauge('requests_in_flight', 'Requests and streams under way.', () => readings.inFlight());
    this.#gauge('log_writable', '1 while records can be written.', () => Number(readings.logWritable()));
    this.#gauge('spool_capture_jobs', 'Capture jobs waiting for the worker.', () => readings.backlog('capture'));
    this.#gauge('spool_evidence_jobs', 'Batches of evidence waiting for the worker.', () =>
      readings.backlog('evidence'),
    );
  }

  #counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ name: `custos_${name}_total`, help, labelNames, registers: [this.registry] });
  }

  #gauge(name: string, help: string, read: () => number): void {
    const gauge: Gauge = new Gauge({
      name: `custos_${name}`,
      help,
      registers: [this.registry],
      collect: () => gauge.set(read()),
    });
  }
}
