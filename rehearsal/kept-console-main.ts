// The process that `leaveConsole` starts. It answers with a `KeptConsole`, or with why it could not start.
import { existsSync } from 'node:fs';
import { newToken, openMinting } from '../console/access/local-tokens.js';
import { startConsole } from '../console/console.js';
import { loadConfig } from '../core/config/load.js';
import { messageOf } from '../core/errors.js';
import { createLogger } from '../core/logger.js';
import type { Minted } from '../recorder/entries/console.js';
import { KEPT_MS, type KeptConsole } from './kept-console.js';

const LOOK_MS = 500;

async function serve(file: string): Promise<void> {
  const config = loadConfig(file);
  const { url, custody, close } = await startConsole({ config, logger: createLogger('console', config.logLevel) });
  const mint = async (role: string): Promise<string> => {
    const { token, order } = newToken(
      { name: `demo-${role}`, roles: [role], operator: 'demo' },
      KEPT_MS,
      custody.signer,
    );
    await custody.record(openMinting(order, custody.signer.verifier) as Minted);
    return token;
  };
  const kept: KeptConsole = {
    url,
    pid: process.pid,
    investigator: await mint('investigator'),
    approver: await mint('approver'),
  };
  await new Promise<void>((resolve) => {
    process.on('SIGTERM', resolve).on('SIGINT', resolve).send?.(kept);
    setTimeout(resolve, KEPT_MS);
    // A last checkpoint would bring back the folder that someone has just removed.
    setInterval(() => existsSync(file) || process.exit(0), LOOK_MS);
  });
  await close();
}

await serve(process.argv[2] ?? '').catch(
  (error: unknown) => new Promise((resolve) => process.send?.(messageOf(error), undefined, {}, resolve)),
);
process.exit(0);
