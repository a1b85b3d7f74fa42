import { z } from 'zod';
import { SEVERITIES } from '../../core/config/signals.js';
import type { Severity } from '../../recorder/entries/common.js';
import { type Adapter, type Aim, instant, label, labels, lenient } from './signal.js';

/** The kinds that a TracingPolicy causes. The rest come from every process. */
const POLICY_KINDS = /^process_(kprobe|tracepoint|uprobe|usdt|lsm)$/;

/** An event has no severity, so what the policy did about it stands for one. */
const ACTIONS = new Map<string | undefined, Severity>([
  ['KPROBE_ACTION_SIGKILL', 'critical'],
  ['KPROBE_ACTION_SIGNAL', 'critical'],
  ['KPROBE_ACTION_NOTIFYENFORCER', 'critical'],
  ['KPROBE_ACTION_OVERRIDE', 'high'],
]);

const process = z.object({
  pid: lenient(z.number().int()),
  binary: label,
  docker: label,
  pod: lenient(z.object({ namespace: label, name: label, uid: label, container: lenient(z.object({ id: label })) })),
});

const body = z.object({
  process: lenient(process),
  policy_name: label,
  function_name: label,
  event: label,
  action: label,
  tags: labels,
});

function aimOf(given: z.output<typeof process> | undefined): Aim {
  if (!given) return { kind: 'none' };
  const { namespace, name, uid, container } = given.pod ?? {};
  const id = container?.id?.replace(/^[\w-]+:\/\//, '') ?? given.docker;
  const pod = namespace && name ? { namespace, name, uid } : undefined;
  return id ? { kind: 'container', id, pod } : pod ? { kind: 'pod', pod } : { kind: 'host' };
}

export const readTetragon: Adapter = (json) => {
  const event = z.record(z.string(), z.unknown()).safeParse(json).data;
  if (!event || !('time' in event || 'node_name' in event))
    return { problem: 'this is not a Tetragon event: it needs "time"' };
  const kind = Object.keys(event).find((key) => /^process_\w{1,32}$/.test(key));
  const given = kind && body.safeParse(event[kind]).data;
  if (!kind || !given) return undefined;
  const telemetry = !POLICY_KINDS.test(kind);
  const done = ACTIONS.get(given.action);
  const tagged = SEVERITIES.findLast((each) => given.tags?.includes(`severity:${each}`));
  return {
    signal: {
      time: instant.parse(event.time),
      severity: tagged ?? done ?? (telemetry ? 'info' : 'medium'),
      name: given.policy_name ?? given.function_name ?? given.event ?? given.process?.binary,
      category: kind,
      tags: given.tags,
      killed: done === 'critical' ? { pid: given.process?.pid } : undefined,
      telemetry,
      aim: aimOf(given.process),
    },
  };
};
