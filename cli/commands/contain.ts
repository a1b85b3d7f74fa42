import { type Config, loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { operatorName } from '../../core/users.js';
import type { IncidentSummary } from '../../recorder/incidents.js';
import { checkOrder, type Order, sendOrder } from '../../worker/triggers/operator.js';
import { describeIncident, INCIDENT_HEADING } from '../describe.js';
import { type Common, report } from '../output.js';

export async function run(workload: string, options: Common & { action: string }): Promise<boolean> {
  const config = loadConfig(options.config);
  const order: Order = {
    workload,
    contain: options.action === 'none' ? [] : [options.action],
    operator: operatorName(),
  };
  checkOrder(config, order);
  const incident = (await sendOrder(config.dataDir, order)) ?? (await withOwnWorker(config, order));
  await report(options, incident, () => `${INCIDENT_HEADING}\n${describeIncident(incident)}`);
  return order.contain.length > 0 ? incident.contained : incident.status !== 'failed';
}

/** With no worker running, this process is one for the length of the order. */
async function withOwnWorker(config: Config, order: Order): Promise<IncidentSummary> {
  const { startWorker } = await import('../../worker/worker.js');
  const worker = await startWorker({ config, logger: createLogger('worker', 'error'), standalone: true });
  return worker.contain(order).finally(worker.close);
}
