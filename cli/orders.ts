import { loadPlaces } from '../core/config/load.js';
import { createLogger } from '../core/logger.js';
import { shareNewFiles } from '../core/sharing.js';
import type { Restraint } from '../worker/containment/undo.js';
import { type ArgumentOf, type Kind, type ResultOf, sendOrder } from '../worker/orders.js';
import { loadStandalone } from '../worker/standalone.js';
import { checkOrder, type Order } from '../worker/triggers/operator.js';
import { type Common, columns, report, say } from './output.js';

/** Gives an order to the worker. With none running, this process is one for the length of the order. */
export async function order<K extends Kind>(file: string, kind: K, argument: ArgumentOf<K>): Promise<ResultOf<K>> {
  const result = await sendOrder(loadPlaces(file).dataDir, kind, argument);
  if (result) return result;
  const config = loadStandalone(file);
  if (kind === 'contain') checkOrder(config, argument as Order);
  shareNewFiles(config);
  const { startWorker } = await import('../worker/worker.js');
  const worker = await startWorker({ config, logger: createLogger('worker', 'error'), standalone: true });
  return worker[kind](argument as never).finally(worker.close) as Promise<ResultOf<K>>;
}

const WIDTHS = [8, 20, 28];

export async function reportRestraints(options: Common, restraints: readonly Restraint[]): Promise<void> {
  if (!options.json) say(columns(WIDTHS, ['KIND', 'UNTIL', 'INCIDENT', 'WHAT']));
  for (const each of restraints) {
    const { kind, risk, expires, incident, workload, id, scope, principal, session, token } = each;
    const who = principal && `${principal.sub}${principal.iss ? ` of ${principal.iss}` : ''}`;
    const identity =
      scope === 'principal' ? `principal ${who}` : `${scope} ${token ?? session}${who ? ` (${who})` : ''}`;
    const cells = [
      risk === undefined ? kind : `risk ${risk}`,
      expires ? `${expires.slice(0, 19)}Z` : 'resumed',
      incident,
    ];
    await report(options, each, () =>
      columns(WIDTHS, [...cells, scope ? identity : `${workload} ${id?.slice(0, 24)}`]),
    );
  }
}
