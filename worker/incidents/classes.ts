import { classOfWorkload, keyedClasses } from '../../core/config/classes.js';
import { incidentsIn } from '../../recorder/incidents.js';
import type { Context } from '../context.js';

/** The data class whose key an incident's artifacts are sealed to, if it is not the default. */
export async function classOfIncident({ config, ledger }: Context, id: string): Promise<string | undefined> {
  const open = ledger.open.get(id);
  if (open || keyedClasses(config).length === 0) return classOfWorkload(config, open?.opened.workload);
  // What a failing vault left behind is sealed after its incident has closed.
  for await (const incident of incidentsIn(config.dataDir, () => {}))
    if (incident.id === id) return classOfWorkload(config, incident.opened.workload);
  return undefined;
}
