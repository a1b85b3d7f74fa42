import { Command, Option } from 'commander';
import { SHIPPED } from '../../planning/coverage/shipped.js';
import { WEIGHTS } from '../../planning/coverage/weights.js';
import { withFilters } from '../filters.js';
import { days, factor, perSecond, share, size, weights } from '../planning-values.js';
import { add, many } from './group.js';

/** Working out what to keep, and what it is worth. */
export function addPlanning(program: Command): void {
  const plan = add(
    program,
    'plan',
    'estimate storage, and how many full captures the budget admits',
    () => import('../commands/plan.js'),
  )
    .option('--rate <number>', 'decisions a second', perSecond)
    .option('--high-risk <share>', 'the share of decisions that ask for a full capture', share)
    .option('--targeted <share>', 'the share that ask for a targeted capture', share)
    .option('--cap <number>', 'full captures a second that the budget admits', perSecond)
    .option('--routine-size <size>', "a decision's record, as in 1.5KiB", size)
    .option('--targeted-size <size>', 'a targeted capture', size)
    .option('--full-size <size>', 'a full capture', size)
    .option('--routine-days <days>', 'how long records are kept', days)
    .option('--targeted-days <days>', 'how long targeted captures are kept', days)
    .option('--full-days <days>', 'how long full captures are kept', days)
    .option('--burst-factor <number>', 'how many times the high-risk rate arrives during an attack', factor)
    .option('--false-escalations <share>', 'the share of decisions that ask for a full capture by mistake', share)
    .addOption(
      new Option('--sizes <set>', "which of the paper's sizes to begin from").choices(['reference', 'measured']),
    )
    .option('--from-logs', "use this deployment's rates, sizes and budget");
  for (const option of withFilters(new Command()).options)
    if (option.long === '--since' || option.long === '--until') plan.addOption(option);

  add(
    program,
    'coverage [file]',
    'score how much of an incident a log could explain',
    () => import('../commands/coverage.js'),
  )
    .option('--mapping <name>', `a mapping's file, or one of: ${Object.keys(SHIPPED).join(', ')}`)
    .option('--field <pair>', 'an element and its field, as in identity=user', many)
    .option('--weights <weights>', `seven numbers, or one of: ${Object.keys(WEIGHTS).join(', ')}`, weights);
}
