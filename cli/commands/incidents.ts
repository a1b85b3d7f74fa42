import { loadPlaces } from '../../core/config/load.js';
import { incidentsIn, summarize } from '../../recorder/incidents.js';
import { describeIncident, INCIDENT_HEADING } from '../describe.js';
import { type Filters, passes } from '../filters.js';
import { type Common, complain, report, say } from '../output.js';

export async function run(options: Common & Filters): Promise<undefined> {
  let count = 0;
  for await (const incident of incidentsIn(loadPlaces(options.config).dataDir, complain)) {
    const { workload, signalled } = incident.opened;
    if (!incident.causes.some((cause) => passes(options, { ...cause, workload }, signalled))) continue;
    if (count++ === 0 && !options.json) say(INCIDENT_HEADING);
    const summary = summarize(incident);
    await report(options, summary, () => describeIncident(summary));
  }
  if (count === 0 && !options.json) say('No incidents.');
}
