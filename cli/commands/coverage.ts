import { existsSync } from 'node:fs';
import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { measureCoverage } from '../../planning/coverage/coverage.js';
import { chooseMapping } from '../../planning/coverage/load-mapping.js';
import { type ByElement, WEIGHTS } from '../../planning/coverage/weights.js';
import { type Common, complain, report } from '../output.js';
import { describeCoverage } from '../planning-coverage.js';

type Options = Common & { mapping?: string; field?: string[]; weights?: ByElement };

export async function run(file: string | undefined, options: Options): Promise<undefined> {
  const mapping = chooseMapping(options.mapping, options.field);
  const source = file ?? loadPlaces(options.config).dataDir;
  if (file === undefined && !existsSync(source))
    throw new CustosError('USAGE', 'There is no log yet. "custos up" begins one. Or name a file to score.');
  const coverage = await measureCoverage(source, mapping, options.weights ?? WEIGHTS.reference, complain);
  await report(options, { source, ...coverage }, () => describeCoverage(source, coverage));
}
