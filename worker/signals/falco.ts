import { z } from 'zod';
import type { Severity } from '../../recorder/entries/common.js';
import { type Adapter, type Aim, instant, label, labels, lenient } from './signal.js';

const PRIORITIES = new Map<string, Severity>([
  ['emergency', 'critical'],
  ['alert', 'critical'],
  ['critical', 'critical'],
  ['error', 'high'],
  ['warning', 'medium'],
  ['notice', 'low'],
]);

const fields = z.object({
  'container.id': label,
  'container.full_id': label,
  'k8s.ns.name': label,
  'k8s.pod.name': label,
  'k8s.pod.uid': label,
  'ka.target.resource': label,
  'ka.target.namespace': label,
  'ka.target.name': label,
});

/** falcosidekick sends the same fields. `evt.time` is not read: `JSON.parse` has rounded it. */
const alert = z.object({
  rule: z.string().pipe(label as z.ZodType<string | undefined, string>),
  priority: z.string(),
  time: instant,
  source: label,
  tags: labels,
  output_fields: lenient(fields),
});

function aimOf(given: Partial<z.output<typeof fields>> = {}): Aim {
  const id = given['container.full_id'] ?? given['container.id'];
  const audited = given['ka.target.resource'] === 'pods';
  const namespace = given[audited ? 'ka.target.namespace' : 'k8s.ns.name'];
  const name = given[audited ? 'ka.target.name' : 'k8s.pod.name'];
  const pod = namespace && name ? { namespace, name, uid: given['k8s.pod.uid'] } : undefined;
  if (given['container.id'] === 'host') return { kind: 'host' };
  return id ? { kind: 'container', id, pod } : pod ? { kind: 'pod', pod } : { kind: 'none' };
}

export const readFalco: Adapter = (json) => {
  const given = alert.safeParse(json).data;
  if (!given) return { problem: 'this is not a Falco alert: it needs "rule" and "priority"' };
  const { rule: name, priority, time, source: category, tags } = given;
  const severity = PRIORITIES.get(priority.toLowerCase()) ?? 'info';
  return { signal: { time, severity, name, category, tags, aim: aimOf(given.output_fields) } };
};
