import { CustosError } from '../../core/errors.js';
import { operatorName } from '../../core/users.js';
import { describeIncident, INCIDENT_HEADING } from '../describe.js';
import { order } from '../orders.js';
import { type Common, report } from '../output.js';

export async function run(
  workload: string,
  options: Common & { action?: string[]; container?: string },
): Promise<boolean> {
  const asked = [...new Set(options.action ?? ['kill'])];
  if (asked.includes('none') && asked.length > 1)
    throw new CustosError('USAGE', '"--action none" goes with no other action. Remove one.');
  const contain = asked.filter((action) => action !== 'none');
  const given = { workload, container: options.container, contain, operator: operatorName() };
  const incident = await order(options.config, 'contain', given);
  await report(options, incident, () => `${INCIDENT_HEADING}\n${describeIncident(incident)}`);
  if (incident.refused === 'free-space')
    process.stderr.write('No full capture was taken: the disk is down to worker.budget.minFree.\n');
  // A kill makes a pause needless.
  const due = contain.filter((action) => action !== 'pause' || !contain.includes('kill'));
  const done = (action: string): boolean =>
    action === 'kill' ? incident.contained : incident.actions.some((each) => each.action === action && !each.failure);
  return due.length > 0 ? due.every(done) : incident.status !== 'failed';
}
