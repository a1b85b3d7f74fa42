import { Command } from 'commander';
import { VERSION } from '../core/version.js';
import { addCustody } from './groups/custody.js';
import { addInvestigation } from './groups/investigation.js';
import { addPlanning } from './groups/planning.js';
import { addResponse } from './groups/response.js';
import { addRunning } from './groups/running.js';

/** The commands and their options. */
export function createProgram(): Command {
  const program = new Command('custos')
    .description('A zero-trust gateway that records every decision, and preserves a workload before containing it.')
    .version(VERSION)
    .option('-c, --config <file>', 'the configuration file', 'custos.yaml')
    .option('--json', 'print one JSON object a line')
    .configureHelp({ showGlobalOptions: true })
    .exitOverride();

  for (const addGroup of [addRunning, addResponse, addCustody, addInvestigation, addPlanning]) addGroup(program);
  return program;
}
