import { loadKnownIssuers } from '../../core/config/known-issuers.js';
import { duration } from '../../core/config/values.js';
import { CustosError } from '../../core/errors.js';
import { operatorName } from '../../core/users.js';
import type { Identified } from '../../recorder/entries/common.js';
import { order, reportRestraints } from '../orders.js';
import { type Common, say } from '../output.js';

type Options = Common &
  Partial<Record<'principal' | 'issuer' | 'session' | 'token' | 'for', string>> & { lift?: boolean };

const usage = (message: string): CustosError => new CustosError('USAGE', message);

function identityIn({ principal: sub, issuer: iss, session, token }: Options): Identified {
  if (!(sub || session || token)) throw usage('Say whom, with --principal, --session or --token.');
  if (iss !== undefined && !sub) throw usage('--issuer says whose principal is meant. Add --principal.');
  if (token !== undefined && !/^[0-9a-f]{64}$/.test(token))
    throw usage('--token takes the token\'s SHA-256 in hex, as "custos log --json" shows it, and never the token.');
  if ([sub, iss, session].some((text) => text !== undefined && (text === '' || text.length > 1024)))
    throw usage('--principal, --issuer and --session take 1 to 1,024 characters.');
  return { principal: sub ? { iss, sub } : undefined, session, token };
}

/** Issuers are compared letter by letter, so a revocation at any other would stop no one. */
function checkIssuer(file: string, issuer: string): void {
  const known = loadKnownIssuers(file);
  if (!known) process.stderr.write('Note: this configuration names no issuers, so --issuer could not be checked.\n');
  if (!known || known.names.includes(issuer)) return;
  if (known.certificates && /^(x509:.|spiffe:\/\/[^/]+$)/.test(issuer)) return;
  const choices = [...known.names, ...(known.certificates ? ['x509:NAME', 'spiffe://DOMAIN'] : [])];
  const cure = choices.length > 0 ? `Give one of ${choices.join(', ')}, or leave` : 'Leave';
  throw usage(
    `--issuer: "${issuer}" is not an issuer in ${file}, and nothing was revoked. ${cure} it out to mean any.`,
  );
}

export async function run(options: Options): Promise<undefined> {
  const length = duration('1s', '30d').optional().safeParse(options.for);
  if (!length.success) throw usage(`--for: ${length.error.issues[0]?.message}`);
  const given = { identity: identityIn(options), forMs: length.data, operator: operatorName() };
  if (options.issuer !== undefined && !options.lift) checkIssuer(options.config, options.issuer);
  const changed = await order(options.config, options.lift ? 'lift' : 'revoke', given);
  if (changed.length === 0)
    throw new CustosError('TARGET_REFUSED', 'No such revocation stands. See "custos restraints".');
  if (options.lift && !options.json) say('Lifted:');
  await reportRestraints(options, changed);
}
