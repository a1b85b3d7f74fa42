import { existsSync } from 'node:fs';
import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { incidentsIn, summarize } from '../../recorder/incidents.js';
import { describeIncident, INCIDENT_HEADING } from '../describe.js';
import { describeWhole } from '../describe-incident.js';
import { type Filters, passes } from '../filters.js';
import { type Common, complain, report, say } from '../output.js';

type Options = Common & Filters & { all?: boolean };

/** The plain list needs no SQLite, so that is loaded only here. */
const loadIndex = () => Promise.all([import('../with-index.js'), import('../../console/cases/queries.js')]);

export async function run(id: string | undefined, options: Options): Promise<undefined> {
  if (id !== undefined) return showOne(id, options);
  if ((options.principal ?? options.trace) === undefined || !existsSync(loadPlaces(options.config).dataDir))
    return list(options, () => undefined);
  const [{ withIndex }, { recordById }] = await loadIndex();
  return withIndex(options, (index) => list(options, (decision) => recordById(index, decision)));
}

/** A batch of targeted captures names only its decisions, so `decisionOf` is asked whose those were. */
async function list(options: Options, decisionOf: (id: string) => object | undefined): Promise<undefined> {
  let count = 0;
  for await (const incident of incidentsIn(loadPlaces(options.config).dataDir, complain)) {
    const { workload, signalled, cause, decisions = [] } = incident.opened;
    if (cause === 'alerts' && !options.all) continue;
    const fits = (each: object | undefined): boolean => passes(options, { ...each, workload }, signalled);
    if (!incident.causes.some(fits) && !decisions.some((id) => fits(decisionOf(id)))) continue;
    if (count++ === 0 && !options.json) say(INCIDENT_HEADING);
    const summary = summarize(incident);
    await report(options, summary, () => describeIncident(summary));
  }
  if (count === 0 && !options.json) say('No incidents.');
}

async function showOne(id: string, options: Common): Promise<undefined> {
  const [{ withIndex }, { incidentById, recordById }] = await loadIndex();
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
