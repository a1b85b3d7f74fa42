import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { incidentsIn, summarize } from '../../recorder/incidents.js';
import { describeIncident, INCIDENT_HEADING } from '../describe.js';
import { describeWhole } from '../describe-incident.js';
import { type Filters, passes } from '../filters.js';
import { type Common, complain, report, say } from '../output.js';

export async function run(id: string | undefined, options: Common & Filters & { all?: boolean }): Promise<undefined> {
  if (id !== undefined) return showOne(id, options);
  let count = 0;
  for await (const incident of incidentsIn(loadPlaces(options.config).dataDir, complain)) {
    const { workload, signalled, cause } = incident.opened;
    if (cause === 'alerts' && !options.all) continue;
    if (!incident.causes.some((each) => passes(options, { ...each, workload }, signalled))) continue;
    if (count++ === 0 && !options.json) say(INCIDENT_HEADING);
    const summary = summarize(incident);
    await report(options, summary, () => describeIncident(summary));
  }
  if (count === 0 && !options.json) say('No incidents.');
}

/** The list needs no SQLite, so that is loaded only here. */
async function showOne(id: string, options: Common): Promise<undefined> {
  const [{ withIndex }, { incidentById, recordById }] = await Promise.all([
    import('../with-index.js'),
    import('../../console/cases/queries.js'),
  ]);
  await withIndex(options, async (index) => {
    for (const problem of index.problems()) complain(new Error(problem));
    const found = incidentById(index, id);
    if (!found)
      throw new CustosError('USAGE', `There is no incident "${id}" in these logs. "custos incidents" lists them.`);
    await report(options, { ...found.summary, records: found.records }, () =>
      describeWhole(found, (cited) => recordById(index, cited)),
    );
  });
}
