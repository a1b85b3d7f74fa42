import cluster from 'node:cluster';
import { type Child, MAIN, watchChild } from '../core/child.js';
import type { Config } from '../core/config/load.js';
import { asProcess } from '../core/config/processes.js';
import { writerOf } from '../core/config/writers.js';
import type { Logger } from '../core/logger.js';
import { Relay } from '../gateway/processes/relay.js';
import type { Service } from './service.js';
import { Supervised } from './supervised.js';

const PLACE = 'CUSTOS_GATEWAY_PROCESS';

/** Which of several gateway processes this is, counted from 1. Undefined for a lone gateway, and for the supervisor. */
export function takePlace(): number | undefined {
  if (!cluster.worker || !process.env[PLACE]) return undefined;
  // Otherwise Node exits on the spot when the supervisor dies, with requests cut and the log unsigned.
  cluster.worker.exitedAfterDisconnect = true;
  return Number(process.env[PLACE]);
}

/**
 * Runs a gateway as several processes. This one holds the ports and deals out the connections in turn, unread.
 * It keeps its user, since a process that it starts again must read a key before giving up root.
 */
export async function startProcesses(config: Config, count: number, logger: Logger): Promise<Service> {
  cluster.schedulingPolicy = process.platform === 'win32' ? cluster.SCHED_NONE : cluster.SCHED_RR;
  cluster.setupPrimary({
    exec: MAIN,
    args: ['gateway', '-c', config.file],
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  const relay = new Relay();
  const all: Supervised[] = [];
  const begin = (nth: number): Child['ready'] => {
    const name = writerOf(asProcess(config, nth), 'gateway');
    const supervised = new Supervised(name, logger, () => {
      // A message to a process that has just died fails, and its exit says all that there is to say.
      const worker = cluster.fork({ [PLACE]: nth }).on('error', () => {});
      const child = watchChild(name, worker.process);
      relay.add(child.process, child.ready);
      return child;
    });
    all.push(supervised);
    return supervised.ready;
  };
  const close = async (): Promise<void> => void (await Promise.all(all.map((each) => each.stop())));
  try {
    // The first goes alone. A fault is then told once, and its log, which has seen every signed version, can refuse an old one.
    const urls = await begin(1);
    await Promise.all(Array.from({ length: count - 1 }, (_, index) => begin(index + 2)));
    return { urls, close, reload: async () => all.map((each) => each.hangUp()) };
  } catch (error) {
    await close();
    throw error;
  }
}
