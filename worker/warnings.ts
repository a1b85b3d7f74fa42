import { type Stats, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../core/config/load.js';
import { endpointsOf } from '../core/config/response-checks.js';
import { type SignalRuleConfig, sourcesOf } from '../core/config/signals.js';
import { codeOf } from '../core/errors.js';
import { readSecret } from '../core/outside.js';
import { isAtLeast } from './signals/signal.js';

const MIN_TOKEN_LENGTH = 16;
/** What the API server allows as a segment of a webhook's path. */
const PATH_SEGMENT = /^[a-z0-9]+((-+|\.)[a-z0-9]+)*$/;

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
  if (worker && config.queue.nats && config.routes.length === 0)
    for (const [name, { contain }] of Object.entries(workloads))
      if (!contain)
        warnings.push(
          `no gateway's job may contain ${name}. List what one may do in workloads.${name}.contain, as in [kill].`,
        );
  if (worker?.dryRun) warnings.push('worker.dryRun is on, so rules contain nothing.');
  return [...warnings, ...streamWarnings(config), ...admissionWarnings(config)];
}

/** Null where this user cannot tell. */
function look(path: string): Stats | undefined | null {
  try {
    return statSync(path);
  } catch (error) {
    return codeOf(error) === 'EACCES' ? null : undefined;
  }
}

function streamWarnings({ signals }: Config): string[] {
  return (['suricata', 'tetragon'] as const).flatMap((detector) => {
    const { file, socket } = signals[detector] ?? {};
    if (socket && look(socket)?.isSocket() === false)
      return `signals.${detector}.socket: ${socket} is not a socket, so the worker cannot listen there. Choose another path, or use "file".`;
    if (!file) return [];
    const [found, folder] = [look(file), look(dirname(file))];
    if (found && !found.isFile())
      return `signals.${detector}.file: ${file} is ${found.isDirectory() ? 'a folder' : 'not a regular file'}, so no alert is read. Name the file that ${detector} writes.`;
    return folder === null || folder?.isDirectory()
      ? []
      : `signals.${detector}.file: there is no folder ${dirname(file)}, so no alert is read until there is. Check the path.`;
  });
}

function admissionWarnings({ worker, workloads }: Config): string[] {
  const admission = worker?.kubernetes?.admission;
  if (!admission) return [];
  const warnings = Object.entries(workloads)
    .filter(([, { runtime, window }]) => (runtime === 'containerd' || runtime === 'runc') && window >= admission.wait)
    .map(
      ([name]) =>
        `workloads.${name}.window is not below worker.kubernetes.admission.wait, so "kubectl delete" and Talon may get a 429, and do not try again. Shorten it, or raise "wait".`,
    );
  const tokens = { token: admission.token, tokenFile: admission.tokenFile && readSecret(admission.tokenFile) };
  for (const [key, token] of Object.entries(tokens)) {
    if (token && !PATH_SEGMENT.test(token))
      warnings.push(
        `worker.kubernetes.admission.${key}: Kubernetes refuses this token in a webhook's path. Use lower-case letters and digits, as from "openssl rand -hex 24".`,
      );
  }
  return warnings;
}
