import { type Command, InvalidArgumentError, Option } from 'commander';
import { add, many } from './group.js';

const UNITS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

function periodOfUpTo(days: number): (text: string) => number {
  return (text) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(ms|[smhd])$/.exec(text) ?? [];
    const ms = Math.round(Number(amount) * (UNITS[unit] ?? Number.NaN));
    if (ms >= 1 && ms <= days * 86_400_000) return ms;
    throw new InvalidArgumentError(`Give a time of up to ${days}d, as in 30m or 2h.`);
  };
}
const period = periodOfUpTo(30);

type Run = (...args: never[]) => Promise<boolean | undefined>;

/** A command whose subcommands are the functions of one module. Gives the way to add each. */
function family<Module extends Record<string, Run>>(
  program: Command,
  name: string,
  description: string,
  load: () => Promise<Module>,
): (usage: string, description: string, run: keyof Module) => Command {
  const parent = program.command(name).description(description);
  return (usage, does, run) => add(parent, usage, does, async () => ({ run: (await load())[run] as Run }));
}

const reasoned = (command: Command): Command =>
  command.requiredOption('--reason <text>', 'why, for the approver and the record');

/** Checking what was kept, and reaching it under control. */
export function addCustody(program: Command): void {
  add(
    program,
    'verify [path]',
    'check the data folder, one log, a proof or a case',
    () => import('../commands/verify.js'),
  )
    .option('--key <vkey>', 'a trusted verifier key, or its file; replaces the keys folder', many)
    .option('--checkpoint <file>', 'a checkpoint kept elsewhere, which the log must still contain', many)
    .option('--identity <file>', "for a case: the recipient's age key, to check its artifacts' plain bytes too")
    .option('--witness <vkey>', "an outside witness's key, or its file, which must have cosigned", many);
  add(
    program,
    'prove <record>',
    'print a proof that one record is in its signed log',
    () => import('../commands/prove.js'),
  ).option('--with-record', 'put the record in the proof, so that "custos verify" can check it alone');
  add(
    program,
    'token <name>',
    'print a token for the console, to put in CUSTOS_TOKEN',
    () => import('../commands/token.js'),
  )
    .requiredOption('--role <role>', 'investigator, approver or operator; may be repeated', many)
    .addOption(new Option('--for <time>', 'how long it lasts').argParser(period).default(period('8h'), '8h'));
  addEvidence(program);
  addAdministration(program);
}

function addEvidence(program: Command): void {
  const access = family(program, 'access', 'ask for, approve and revoke access', () => import('../commands/access.js'));
  reasoned(access('request <incident>', "ask for a grant to read an incident's evidence", 'request')).option(
    '--for <time>',
    'how long it lasts once approved (default: 1h)',
    period,
  );
  access('approve <request>', "approve another person's request", 'approve');
  access('revoke <request>', 'decline a request, or end a grant or an approval', 'revoke');
  access('list', 'list requests, grants and approvals', 'list');

  const evidence = family(
    program,
    'evidence',
    'read, release and delete evidence',
    () => import('../commands/evidence.js'),
  );
  evidence('list <incident>', "list an incident's artifacts", 'list');
  evidence('get <incident>', 'write checked working copies, under a grant', 'get')
    .requiredOption('--out <dir>', 'the folder for them')
    .option('--artifact <name>', 'only this one; may be repeated', many);
  add(
    program.commands.at(-1) as Command,
    'search <incident> <text>',
    'find a text in its memory, under a grant',
    () => import('../commands/search.js'),
  ).option('--artifact <name>', 'in this artifact instead; may be repeated', many);
  reasoned(evidence('release <incident>', 'write an archive for someone outside, with a second person', 'release'))
    .requiredOption('--recipient <key>', 'their age public key')
    .requiredOption('--out <file>', 'the archive to write');
  reasoned(evidence('delete <incident>', "delete an incident's masters, with a second person", 'remove'));

  family(
    program,
    'case',
    'export a case',
    () => import('../commands/case.js'),
  )('export <incident>', 'write an archive that verifies offline, under a grant and with a second person', 'exportCase')
    .requiredOption('--out <file>', 'the archive to write')
    .option('--recipient <key>', 'encrypt its artifacts to this age public key')
    .option('--reason <text>', 'why, for the approver and the record', 'case export')
    .option('--inferred', 'add the records of a caller whom the timeline only infers');

  const hold = family(program, 'hold', 'place and lift legal holds', () => import('../commands/hold.js'));
  reasoned(hold('place <incident>', 'keep an incident from expiry and deletion', 'place'));
  reasoned(hold('lift <incident>', 'lift a legal hold, with a second person', 'lift'));
  hold('list', 'list the legal holds', 'list');
}

function addAdministration(program: Command): void {
  const retention = family(
    program,
    'retention',
    'see and change how long things are kept',
    () => import('../commands/retention.js'),
  );
  retention('show', 'show the periods in force, and those configured', 'show');
  reasoned(retention('apply', 'put the configured periods in force, with a second person', 'apply'));

  const alarm = family(program, 'alarm', "see and clear the console's alarms", () => import('../commands/alarm.js'));
  alarm('list', 'list the alarms that stand', 'list');
  reasoned(alarm('clear <log>', 'accept a log as it now stands, with a second person', 'clear'));

  const enrol = family(program, 'enrol', "let a fleet's replicas join", () => import('../commands/enrol.js'));
  for (const role of ['gateway', 'worker'] as const)
    enrol(role, `print a credential with which any ${role} enrols its key`, role).addOption(
      new Option('--for <time>', 'how long it enrols').argParser(periodOfUpTo(366)).default(period('30d'), '30d'),
    );
  enrol('list', 'list the credentials and the enrolled replicas', 'list');
  enrol('revoke <credential>', 'let a credential enrol no more', 'revoke');

  const policy = family(program, 'policy', 'sign rules and policies', () => import('../commands/policy.js'));
  policy('sign', 'sign the capture rules, budgets, retention and access policies as they stand', 'sign')
    .requiredOption('--key <file>', 'your signing key')
    .option('--new-version', 'begin a new version even if nothing has changed');

  const keys = family(program, 'keys', 'make and rotate keys', () => import('../commands/keys.js'));
  keys('create', 'make the key of each data class that has none', 'create');
  keys('rotate <writer>', "replace a stopped writer's signing key", 'rotate');
  keys('signer <name>', 'make a key with which one person signs policy', 'signer').option(
    '--out <dir>',
    'where to write it',
    '.',
  );
}
