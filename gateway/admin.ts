import type { RequestListener } from 'node:http';
import { adminHandler } from '../core/admin.js';
import type { Enforcer } from './enforcer.js';
import type { Siblings } from './processes/siblings.js';

/** Health and metrics. Any of a gateway's processes may be asked, so each answers for all. */
export function createAdmin(
  { gate, metrics, log, spool }: Enforcer,
  siblings: Siblings | undefined,
  isDraining: () => boolean,
): RequestListener {
  metrics.observe({
    inFlight: () => gate.inFlight,
    logWritable: () => log.writable,
    backlog: (lane) => spool.backlog(lane),
  });
  const { registry } = metrics;
  const shown = siblings ? { contentType: registry.contentType, metrics: () => siblings.metrics() } : registry;
  return adminHandler(shown, async () => {
    if (isDraining()) return 'draining';
    if (!log.writable) return 'the log cannot be written';
    const [writer] = (await siblings?.unwritable()) ?? [];
    return writer && `the log of ${writer} cannot be written`;
  });
}
