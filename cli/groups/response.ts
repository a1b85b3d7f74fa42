import { type Command, Option } from 'commander';
import { add } from './group.js';

/** Acting on a workload. */
export function addResponse(program: Command): void {
  add(
    program,
    'contain <workload>',
    'capture a workload, then contain it',
    () => import('../commands/contain.js'),
  ).addOption(
    new Option('--action <action>', 'what follows the capture; "none" lets it run on')
      .choices(['kill', 'none'])
      .default('kill'),
  );
}
