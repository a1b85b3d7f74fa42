import { Gauge, type Registry } from 'prom-client';
import { now } from '../../core/clock.js';
import type { Link } from './link.js';

export interface Backlog {
  readonly count: number;
  /** When the oldest began to wait. */
  readonly since: number | undefined;
}

export function observeLink(registry: Registry, link: Link, backlogs: Readonly<Record<string, () => Backlog>>): void {
  const registers = [registry];
  const connected: Gauge = new Gauge({
    name: 'custos_nats_connected',
    help: '1 while a NATS server is reached.',
    registers,
    collect: () => connected.set(Number(link.wire !== undefined)),
  });
  const ofEach = (name: string, help: string, read: (backlog: Backlog) => number): void => {
    const collect = (): void => {
      for (const [what, backlog] of Object.entries(backlogs)) gauge.set({ what }, read(backlog()));
    };
    const gauge: Gauge = new Gauge({ name, help, labelNames: ['what'], registers, collect });
  };
  ofEach(
    'custos_nats_backlog',
    'Jobs that NATS has not taken, and records that the console has not.',
    ({ count }) => count,
  );
  ofEach('custos_nats_backlog_age_seconds', 'How long the oldest of them has waited.', ({ since }) =>
    since === undefined ? 0 : Math.max(0, now() - since) / 1000,
  );
}
