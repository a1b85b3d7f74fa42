import { CustosError } from '../../core/errors.js';
import { MEASURED_SIZES, type Parameters } from '../../planning/storage/model.js';
import { makePlan } from '../../planning/storage/plan.js';
import type { Period } from '../../planning/storage/tally.js';
import { type Common, complain, report } from '../output.js';
import { describePlan } from '../planning-storage.js';

type Options = Common & Period & Partial<Parameters> & { sizes?: 'reference' | 'measured'; fromLogs?: boolean };

export async function run(options: Options): Promise<undefined> {
  if (!options.fromLogs && (options.since || options.until))
    throw new CustosError('USAGE', '--since and --until choose a period of the logs. Add --from-logs.');
  const measuring = options.fromLogs ? await import('../../planning/storage/from-logs.js') : undefined;
  const {
    layers = [],
    observed,
    notes = [],
  } = (await measuring?.measureDeployment(options.config, options, complain)) ?? {};
  const plan = makePlan([
    ['measured', options.sizes === 'measured' ? MEASURED_SIZES : {}],
    ...layers,
    ['flag', options],
  ]);
  await report(options, { ...plan, observed, notes }, () => describePlan(plan, observed, notes));
}
