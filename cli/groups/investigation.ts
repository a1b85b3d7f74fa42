import { type Command, Option } from 'commander';
import { withFilters } from '../filters.js';
import { add, whole } from './group.js';

/** Reading what happened. */
export function addInvestigation(program: Command): void {
  withFilters(add(program, 'log', 'print records, oldest first', () => import('../commands/log.js')))
    .option('--session <id>', "only this session's")
    .option('--type <type>', 'only records of this type, such as decision')
    .addOption(new Option('--verdict <verdict>', 'only decisions with this verdict').choices(['allow', 'deny']))
    .option('--incident <id>', "only this incident's")
    .option('--writer <name>', "only this writer's log, such as gateway")
    .option('--last <count>', 'only the last of those that match', whole);
  withFilters(add(program, 'incidents', 'list incidents, oldest first', () => import('../commands/incidents.js')));
}
