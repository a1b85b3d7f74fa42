import { fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { CustosError } from '../core/errors.js';

const MAIN = fileURLToPath(new URL('./kept-console-main.js', import.meta.url));

/** A forgotten demo must not run for ever. */
export const KEPT_MS = 8 * 3_600_000;

export interface KeptConsole {
  readonly url: string;
  readonly pid: number;
  /** A token for each of two people. */
  readonly investigator: string;
  readonly approver: string;
}

/** Starts a console that outlives this process. */
export function leaveConsole(configFile: string): Promise<KeptConsole> {
  const child = fork(MAIN, [configFile], { detached: true, stdio: ['ignore', 'ignore', 'ignore', 'ipc'] });
  return new Promise((resolve, reject) => {
    const fail = (why: string): void =>
      reject(new CustosError('PROCESS_FAILED', `The console could not start: ${why}`));
    child.once('error', ({ message }) => fail(message));
    child.once('disconnect', () => fail('it ended at once.'));
    child.once('message', (message: KeptConsole | string) => {
      if (typeof message === 'string') fail(message);
      else resolve(message);
      child.disconnect();
      child.unref();
    });
  });
}
