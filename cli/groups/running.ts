import { type Command, Option } from 'commander';
import { add, many } from './group.js';

/** Setting Custos up and running it. */
export function addRunning(program: Command): void {
  add(
    program,
    'demo',
    'tell the whole story on this machine, with no configuration',
    () => import('../commands/demo.js'),
  ).option('--keep', "keep the demo's folder, and leave the web console running on it");
  add(program, 'init <dir>', 'write a configuration, a starter policy and keys', () => import('../commands/init.js'))
    .addOption(
      new Option('--engine <engine>', 'the policy engine').choices(['cedar', 'opa', 'casbin']).default('cedar'),
    )
    .option('--upstream <url>', 'the service to protect', 'http://127.0.0.1:3000');
  add(program, 'check', 'validate the configuration and the policy', () => import('../commands/check.js'));
  add(
    program,
    'doctor',
    'try a real freeze, dump and trap, and say what this host lacks',
    () => import('../commands/doctor.js'),
  );
  add(program, 'up', 'run all the processes that are configured', () => import('../commands/up.js'));
  add(program, 'gateway', 'run the gateway', () => import('../commands/gateway.js'));
  add(program, 'worker', 'run the worker', () => import('../commands/worker.js'));
  add(program, 'console', 'run the console, through which evidence is reached', () => import('../commands/console.js'));
  add(program, 'guard', "run the guard, which keeps the worker's deadlines", () => import('../commands/guard.js'));
  add(
    program,
    'explain [method] [url]',
    'show how a request would be decided, or how a past one was',
    () => import('../commands/explain.js'),
  )
    .option('-H, --header <line>', 'a request header, as in "Authorization: Bearer …"', many)
    .option('--as <sub>', 'as this principal, with no token')
    .option('--role <role>', 'with --as: one of its roles', many)
    .option('--claims <json>', 'with --as: further claims, such as {"risk": 90}')
    .option('--ip <address>', "the client's address", '127.0.0.1')
    .option('--decision <id>', 'show this recorded decision, with the policy that made it');
}
