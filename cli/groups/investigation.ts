import { type Command, Option } from 'commander';
import { parseSkew, withFilters } from '../filters.js';
import { add, whole } from './group.js';

function withRecordFilters(command: Command): Command {
  return withFilters(command)
    .option('--session <id>', "only this session's")
    .option('--type <type>', 'only records of this type, such as decision')
    .addOption(new Option('--verdict <verdict>', 'only decisions with this verdict').choices(['allow', 'deny']))
    .option('--incident <id>', "only this incident's")
    .option('--last <count>', 'only the last of those that match', whole);
}

const STARTS = `
The start is the id of an incident or of a record, such as an alert's. Without one it is the first given of
--incident, --trace, --token, --session, --device, --principal, --address and --workload. The others are filters.`;

/** Reading what happened. */
export function addInvestigation(program: Command): void {
  withRecordFilters(add(program, 'log', 'print records, oldest first', () => import('../commands/log.js')))
    .option('--writer <name>', "only this writer's log, such as gateway")
    .option('-f, --follow', 'go on printing records as they are written')
    .addOption(new Option('--format <format>', 'print for a SIEM or a spreadsheet').choices(['ocsf', 'csv']));
  withFilters(
    add(
      program,
      'incidents [id]',
      'list incidents, oldest first, or show one',
      () => import('../commands/incidents.js'),
    ),
  ).option('--all', 'with the batches in which raw alerts are kept');
  withRecordFilters(
    add(
      program,
      'timeline [id]',
      'tell the story of an incident, an alert or an identity',
      () => import('../commands/timeline.js'),
    ),
  )
    .option('--token <hash>', "only this token's, by its SHA-256")
    .option('--device <id>', "only this device's")
    .option('--address <ip>', "only this address's")
    .option('--issuer <iss>', 'whose principal or session is meant')
    .addOption(new Option('--direct', 'follow no links').conflicts('hints'))
    .option('--hints', 'add the records of weak hints, such as a shared address')
    .option('--why', 'print all links and hints, and no records')
    .option('--skew <time>', 'how far two clocks may differ (default: 250ms)', parseSkew)
    .addHelpText('after', STARTS);
  add(
    program,
    'import <file>',
    'add an outside log to timelines, and record its hash',
    () => import('../commands/import.js'),
  )
    .addOption(
      new Option('--format <format>', 'by default it is told from the content').choices(['jsonl', 'csv', 'ocsf']),
    )
    .option('--mapping <file>', 'which fields hold the time, the principal and so on')
    .option('--name <name>', "what timelines call it (default: the file's name)");
}
