import { order, reportRestraints } from '../orders.js';
import { type Common, say } from '../output.js';

export async function run(options: Common): Promise<undefined> {
  const restraints = await order(options.config, 'restraints', {});
  if (restraints.length > 0) await reportRestraints(options, restraints);
  else if (!options.json) say('Nothing is paused, isolated or revoked, and no risk is raised.');
}
