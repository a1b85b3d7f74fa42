import { z } from 'zod';
import type { Severity } from '../../recorder/entries/common.js';
import { type Adapter, type Aim, instant, label, labels, lenient, plainAddress } from './signal.js';

const SEVERITIES: Record<number, Severity> = { 1: 'high', 2: 'medium', 3: 'low' };

const address = lenient(z.string().transform(plainAddress));
const port = lenient(z.number().int().min(0).max(65_535));

const event = z.object({
  event_type: z.string(),
  timestamp: instant,
  proto: label,
  src_ip: address,
  src_port: port,
  dest_ip: address,
  dest_port: port,
  alert: lenient(
    z.object({
      signature: label,
      signature_id: lenient(z.number()),
      category: label,
      severity: lenient(z.number()),
      metadata: lenient(z.object({ signature_severity: labels, tag: labels })),
    }),
  ),
});

export const readSuricata: Adapter = (json) => {
  const given = event.safeParse(json).data;
  if (!given) return { problem: 'this is not an EVE event: it needs "event_type"' };
  const { event_type: type, src_ip: source, dest_ip: destination, alert } = given;
  if (type === 'flow' || type === 'netflow') return source && destination ? { flow: [source, destination] } : undefined;
  if (type !== 'alert') return undefined;
  if (!alert) return { problem: 'this alert has no "alert" object' };
  const aim: Aim =
    source && destination
      ? {
          kind: 'addresses',
          protocol: given.proto?.toLowerCase() ?? '',
          source: { address: source, port: given.src_port },
          destination: { address: destination, port: given.dest_port },
        }
      : { kind: 'none' };
  // Anyone who can send a packet can raise an alert, so only a signature's author makes one critical.
  const critical = alert.metadata?.signature_severity?.some((each) => each.toLowerCase() === 'critical');
  const severity = critical ? 'critical' : (SEVERITIES[alert.severity ?? 0] ?? 'info');
  const { signature: name, signature_id: number, category, metadata } = alert;
  return {
    signal: { time: given.timestamp, severity, name, number: number?.toString(), category, tags: metadata?.tag, aim },
  };
};
