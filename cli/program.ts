import { Command, InvalidArgumentError, Option } from 'commander';
import { VERSION } from '../core/version.js';
import { withFilters } from './filters.js';

/** A command's module. `run` takes its arguments and then its options, and gives false for exit status 1. */
type Module = { run(...args: never[]): Promise<boolean | undefined> };

const many = (value: string, earlier: string[] = []): string[] => [...earlier, value];

function whole(text: string): number {
  if (!/^[1-9]\d{0,5}$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 to 999999.');
  return Number(text);
}

/** The commands and their options. Each command's code is loaded only when it runs. */
export function createProgram(): Command {
  const program = new Command('custos')
    .description('A zero-trust gateway that records every decision, and preserves a workload before containing it.')
    .version(VERSION)
    .option('-c, --config <file>', 'the configuration file', 'custos.yaml')
    .option('--json', 'print one JSON object a line')
    .configureHelp({ showGlobalOptions: true })
    .exitOverride();

  const add = (usage: string, description: string, load: () => Promise<Module>): Command =>
    program
      .command(usage)
      .description(description)
      .action(async function (this: Command) {
        const passed = await (await load()).run(...([...this.processedArgs, this.optsWithGlobals()] as never[]));
        if (passed === false) process.exitCode = 1;
      });

  add('demo', 'tell the whole story on this machine, with no configuration', () => import('./commands/demo.js')).option(
    '--keep',
    "keep the demo's folder, with its logs, keys and evidence",
  );
  add('init <dir>', 'write a configuration, a starter policy and keys', () => import('./commands/init.js'))
    .addOption(
      new Option('--engine <engine>', 'the policy engine').choices(['cedar', 'opa', 'casbin']).default('cedar'),
    )
    .option('--upstream <url>', 'the service to protect', 'http://127.0.0.1:3000');
  add('check', 'validate the configuration and the policy', () => import('./commands/check.js'));
  add('doctor', 'try a real freeze, dump and trap, and say what this host lacks', () => import('./commands/doctor.js'));
  add('up', 'run all the processes that are configured', () => import('./commands/up.js'));
  add('gateway', 'run the gateway', () => import('./commands/gateway.js'));
  add('worker', 'run the worker', () => import('./commands/worker.js'));
  add('guard', "run the guard, which keeps the worker's deadlines", () => import('./commands/guard.js'));
  add(
    'explain [method] [url]',
    'show how a request would be decided, or how a past one was',
    () => import('./commands/explain.js'),
  )
    .option('-H, --header <line>', 'a request header, as in "Authorization: Bearer …"', many)
    .option('--as <sub>', 'as this principal, with no token')
    .option('--role <role>', 'with --as: one of its roles', many)
    .option('--claims <json>', 'with --as: further claims, such as {"risk": 90}')
    .option('--ip <address>', "the client's address", '127.0.0.1')
    .option('--decision <id>', 'show this recorded decision, with the policy that made it');
  add('contain <workload>', 'capture a workload, then contain it', () => import('./commands/contain.js')).addOption(
    new Option('--action <action>', 'what follows the capture; "none" lets it run on')
      .choices(['kill', 'none'])
      .default('kill'),
  );
  add('verify [path]', 'check the data folder, or one log', () => import('./commands/verify.js'))
    .option('--key <vkey>', 'a trusted verifier key, or its file; replaces the keys folder', many)
    .option('--checkpoint <file>', 'a checkpoint kept elsewhere, which the log must still contain', many);
  withFilters(add('log', 'print records, oldest first', () => import('./commands/log.js')))
    .option('--session <id>', "only this session's")
    .option('--type <type>', 'only records of this type, such as decision')
    .addOption(new Option('--verdict <verdict>', 'only decisions with this verdict').choices(['allow', 'deny']))
    .option('--incident <id>', "only this incident's")
    .option('--writer <name>', "only this writer's log, such as gateway")
    .option('--last <count>', 'only the last of those that match', whole);
  withFilters(add('incidents', 'list incidents, oldest first', () => import('./commands/incidents.js')));
  return program;
}
