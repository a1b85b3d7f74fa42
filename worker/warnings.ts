import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../core/config/load.js';
import { endpointsOf } from '../core/config/response-checks.js';
import { type SignalRuleConfig, sourcesOf } from '../core/config/signals.js';
import { isAtLeast } from './signals/signal.js';

const MIN_TOKEN_LENGTH = 16;

/** An earlier rule hides a later one if it asks for nothing that the later does not. */
function hides({ when: earlier }: SignalRuleConfig, { when: later }: SignalRuleConfig): boolean {
  const { severity, risk, ...rest } = earlier;
  return (
    isAtLeast(later.severity ?? 'info', severity) &&
    (later.risk ?? -1) >= (risk ?? -1) &&
    Object.entries(rest).every(([key, value]) => isDeepStrictEqual(value, Reflect.get(later, key)))
  );
}

/** What is valid in the worker's part of a configuration, yet is seldom what was meant. */
export function workerWarnings(config: Config): string[] {
  const { worker, signals, workloads } = config;
  const warnings: string[] = [];
  for (const [detector, { rules }] of sourcesOf(signals)) {
    if (rules.length === 0 && detector !== 'generic')
      warnings.push(`signals.${detector} has no rules, so its alerts are only recorded.`);
    if (detector !== 'generic' && Object.keys(workloads).length === 0)
      warnings.push(`signals.${detector} has nothing to act on. Add "workloads".`);
    for (const [index, rule] of rules.entries()) {
      const first = rules.slice(0, index).findIndex((earlier) => hides(earlier, rule));
      if (first >= 0)
        warnings.push(`signals.${detector}.rules[${index}] never fires: rules[${first}] matches first. Move it up.`);
    }
  }
  for (const [path, { token }] of endpointsOf(config)) {
    if (token !== undefined && token.length < MIN_TOKEN_LENGTH)
      warnings.push(`${path.join('.')}.token is short enough to guess. Use ${MIN_TOKEN_LENGTH} characters or more.`);
  }
  const host = worker?.listen?.host ?? 'localhost';
  if (endpointsOf(config).length > 0 && !worker?.tls && !/^(127\.|::1$|localhost$)/.test(host))
    warnings.push(
      'worker.listen is open to the network without TLS, so its tokens can be read on the way. Add worker.tls.',
    );
  if (worker?.dryRun) warnings.push('worker.dryRun is on, so rules contain nothing.');
  return warnings;
}
