import { type Command, InvalidArgumentError, Option } from 'commander';
import { add } from './group.js';

const CHOICES = ['kill', 'pause', 'isolate', 'evict', 'webhook', 'none'];

function actions(given: string, earlier: string[] = []): string[] {
  if (!given.split(',').every((action) => CHOICES.includes(action)))
    throw new InvalidArgumentError(`Allowed choices are ${CHOICES.join(', ')}.`);
  return [...earlier, ...given.split(',')];
}

/** Acting on a workload or an identity, and taking that back. */
export function addResponse(program: Command): void {
  const container = (): Option => new Option('--container <id>', 'this one of its containers, by name or id');
  add(program, 'contain <workload>', 'capture a workload, then contain it', () => import('../commands/contain.js'))
    .option(
      '--action <action>',
      `what follows the capture, one or more of ${CHOICES.join(', ')} (default: kill)`,
      actions,
    )
    .addOption(container());
  add(
    program,
    'resume <workload>',
    'end the pause and the isolation of a workload',
    () => import('../commands/resume.js'),
  ).addOption(container());
  add(
    program,
    'revoke',
    'make every gateway refuse a token, a session or a principal',
    () => import('../commands/revoke.js'),
  )
    .option('--principal <sub>', 'this principal')
    .option('--issuer <iss>', 'with --principal: only at this issuer')
    .option('--session <id>', 'this session')
    .option('--token <hash>', 'the token with this SHA-256')
    .option('--for <duration>', 'for this long, as in 2h (default: worker.revokeFor)')
    .addOption(new Option('--lift', 'end the revocation instead').conflicts('for'));
  add(
    program,
    'restraints',
    'list what is paused, isolated, revoked or at raised risk',
    () => import('../commands/restraints.js'),
  );
}
