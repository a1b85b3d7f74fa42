import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { within } from '../../core/clock.js';
import { CustosError } from '../../core/errors.js';
import { type Lock, lockHolder, tryLock } from '../../core/lock.js';
import { dial, makePrivateFolder } from '../host/channel.js';
import { guardSocket, type Reply, type Request, runFolder } from './protocol.js';

const ASK_MS = 2000;
const RETRY_MS = 10;

/** Becomes the data folder's one guard. A service takes the post from a guard that a worker started, once its holds have ended. */
export async function takePost(dataDir: string, asService: boolean): Promise<Lock> {
  makePrivateFolder(runFolder(dataDir));
  const lockFile = join(runFolder(dataDir), 'guard.lock');
  for (let refusals = 0; ; await delay(RETRY_MS)) {
    const lock = tryLock(lockFile);
    if (lock) return lock;
    const answer = asService ? await askToMakeWay(dataDir) : false;
    // No answer comes from a guard that is just starting or just ending.
    if (answer === false || (answer === undefined && ++refusals * RETRY_MS > ASK_MS)) {
      throw new CustosError(
        'PROCESS_FAILED',
        `${lockFile}: ${lockHolder(lockFile)} is already the guard here. Stop it first.`,
      );
    }
  }
}

async function askToMakeWay(dataDir: string): Promise<boolean | undefined> {
  const channel = await dial<Reply, Request>(guardSocket(dataDir));
  if (!channel) return undefined;
  channel.send({ id: 0, op: 'makeWay', argument: null });
  const told = new Promise<boolean>((resolve) =>
    channel.listen((reply) => 'result' in reply && resolve(reply.result === true)),
  );
  const answer = await within(ASK_MS, Promise.race([told, channel.closed.then(() => true)]));
  channel.close();
  return answer ?? false;
}
