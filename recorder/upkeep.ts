import { existsSync, statSync } from 'node:fs';
import { now } from '../core/clock.js';
import { messageOf } from '../core/errors.js';
import { expireSegment } from './expire.js';
import type { Log } from './log.js';
import type { Claim } from './open.js';
import { type Order, orderPath, readOrder, relayedOrderPath } from './orders.js';

const LOOK_MS = 250;
const RETRY_MS = 60_000;

/** Carries out the console's order for a log, in its writer's process. Without a console it does nothing. Gives the way to stop. */
export function startUpkeep(log: Log<never>, claim: Claim): () => Promise<void> {
  const { dataDir, keysDir, writer, folder, signer, logger } = claim;
  let [mark, lastSize, lastGrowth, retryAt, stopped] = ['', log.size, now(), 0, false];
  const paths = [orderPath(dataDir, writer), relayedOrderPath(folder)];
  let order: Order | undefined;
  let done: Order | undefined;
  let expiring: Promise<void> | undefined;

  const currentOrder = (): Order | undefined => {
    try {
      const [newest] = paths
        .flatMap((path) => (existsSync(path) ? { path, stat: statSync(path) } : []))
        .sort((a, b) => b.stat.ctimeMs - a.stat.ctimeMs);
      const seen = newest ? `${newest.stat.ino} ${newest.stat.ctimeMs}` : '';
      if (seen === mark) return order;
      [mark, order] = [seen, undefined];
      const read = newest && readOrder(newest.path, keysDir);
      if (read?.origin === signer.verifier.name) order = read;
    } catch (error) {
      if (now() >= retryAt) logger.warn(`the console's order is not followed: ${messageOf(error)}`);
      [order, retryAt] = [undefined, Math.max(retryAt, now() + RETRY_MS)];
    }
    return order;
  };

  const expire = async (given: Order): Promise<void> => {
    for (const span of given.expire) {
      const stillWanted = (): boolean => {
        const { until = 0, expire = [] } = currentOrder() ?? {};
        return !stopped && now() < until && expire.some(({ first, end }) => first === span.first && end === span.end);
      };
      if (stillWanted()) await expireSegment(log, folder, span, stillWanted);
    }
  };

  const look = (): void => {
    const given = currentOrder();
    if (log.size !== lastSize) [lastSize, lastGrowth] = [log.size, now()];
    if (!given) return;
    if (now() - lastGrowth >= given.heartbeatMs) log.append({ type: 'heartbeat' }).catch(() => {});
    log.closeSegmentBefore(given.closeBefore);
    if (given === done || expiring) return;
    done = given;
    expiring = expire(given)
      .catch((error: unknown) => logger.error(`a segment stays until the next try at expiry: ${messageOf(error)}`))
      .finally(() => {
        expiring = undefined;
      });
  };

  const timer = setInterval(look, LOOK_MS).unref();
  return async () => {
    stopped = true;
    clearInterval(timer);
    await expiring;
  };
}
