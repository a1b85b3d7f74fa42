import { setTimeout as delay } from 'node:timers/promises';
import { LOCAL_TOKENS_OFF, mintingSchema, newToken, openMinting, ROLES } from '../../console/access/local-tokens.js';
import { loadPart } from '../../core/config/load.js';
import { custodySchema } from '../../core/config/schema.js';
import { CustosError, codeOf } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { operatorName } from '../../core/users.js';
import { borrowLog } from '../../recorder/borrow.js';
import type { ConsoleEntry, Minted } from '../../recorder/entries/console.js';
import { readSigner } from '../../recorder/keys.js';
import { CONSOLE } from '../../recorder/orders.js';
import { connect, Refused } from '../client.js';
import { type Common, report } from '../output.js';

/** The log may be in the hands of another of these commands, or of a console that is starting. */
const BUSY_MS = 10_000;
const RETRY_MS = 100;

export async function run(name: string, options: Common & { role: string[]; for: number }): Promise<undefined> {
  const config = loadPart(options.config, custodySchema);
  if (!config.console) throw new CustosError('CONFIG_INVALID', `${options.config} has no console. Add "console: {}".`);
  const roles = [...new Set(options.role.flatMap((role) => role.split(',')))];
  const known = [...ROLES, ...Object.values(config.classes).flatMap((each) => each.roles ?? [])];
  const unknown = config.console.policy ? undefined : roles.find((role) => !known.includes(role));
  if (unknown !== undefined) throw new CustosError('USAGE', `"${unknown}" is not a role. ${suggest(unknown, known)}`);
  const minting = mintingSchema.safeParse({ name, roles, operator: operatorName() }).data;
  if (!minting)
    throw new CustosError(
      'USAGE',
      'A name or a role must be 1 to 128 printable characters, and there may be 32 roles.',
    );
  const off = config.console.issuers.length > 0;

  const withOwnLog = (): Promise<{ token: string; expires: string }> =>
    borrowLog<ConsoleEntry, { token: string; expires: string }>(config, CONSOLE, async (log, { signer }) => {
      const reason = `No token is made: ${LOCAL_TOKENS_OFF}.`;
      const { token, order } = newToken(minting, options.for, signer);
      const minted = openMinting(order, signer.verifier) as Minted;
      await log.append(off ? { type: 'access.refused', action: 'token.mint', rule: 'oidc', reason } : minted);
      await log.checkpoint();
      if (off) throw new Refused('oidc', reason);
      return { token, expires: minted.expires };
    });
  const throughConsole = async (): Promise<{ token: string; expires: string }> => {
    const { token, order } = newToken(minting, options.for, readSigner(config.keysDir, CONSOLE));
    return {
      token,
      ...(await connect(options, { anonymous: true }).json<{ expires: string }>('/v1/tokens', { order })),
    };
  };

  for (const deadline = Date.now() + BUSY_MS; ; await delay(RETRY_MS)) {
    try {
      const made = await withOwnLog().catch((error: unknown) =>
        codeOf(error) === 'LOG_LOCKED' ? throughConsole() : Promise.reject(error),
      );
      return void (await report(options, { ...made, name, roles }, () => made.token));
    } catch (error) {
      const busy = codeOf(error) === 'CONSOLE_UNREACHABLE' || (error instanceof Refused && error.rule === 'starting');
      if (!busy || Date.now() > deadline) throw error;
    }
  }
}
