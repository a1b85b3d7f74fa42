import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';

export interface Readings {
  inFlight(): number;
  logWritable(): boolean;
  backlog(kind: 'capture' | 'evidence'): number;
}

/** No label takes its value from a request, so a client cannot grow them. */
export class Metrics {
  readonly registry = new Registry();
  readonly decisions = this.#counter('decisions', 'Recorded decisions.', ['verdict', 'reason', 'tier']);
  readonly dropped = this.#counter('dropped', 'Things shed or refused without a record of their own.', ['what']);
  readonly upstreamFailures = this.#counter('upstream_failures', 'Requests that the upstream did not answer.', [
    'cause',
  ]);
  readonly reloads = this.#counter('reloads', 'Attempts to load a changed configuration or policy.', ['outcome']);
  readonly decisionSeconds = new Histogram({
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
