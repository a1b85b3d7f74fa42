import { type Config, loadConfig } from '../core/config/load.js';
import { restartWarning, type Unreloaded } from '../core/config/restarts.js';
import { messageOf } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { type Common, report } from './output.js';

export interface Service {
  readonly urls: Readonly<Record<string, string>>;
  reload?(): Promise<unknown>;
  close(): Promise<void>;
}

/** Resolves at SIGTERM or SIGINT or, for a child of `custos up`, when that lets go of it or dies. */
export function askedToStop(): Promise<void> {
  return new Promise((resolve) => {
    for (const event of ['SIGTERM', 'SIGINT', 'disconnect']) process.on(event, () => resolve());
  });
}

/** Runs a process until it is asked to stop. A signal during the start is kept, not lost and not fatal. */
export async function runService(name: string, options: Common, start: () => Promise<Service>): Promise<void> {
  const stop = askedToStop();
  const starting = start();
  process.on(
    'SIGHUP',
    () =>
      void starting.then(
        (service) => service.reload?.(),
        () => {},
      ),
  );
  const service = await starting;
  const { urls } = service;
  if (process.send) process.send({ ready: name, urls }, undefined, {}, () => {});
  else await report(options, { ready: name, pid: process.pid, urls }, () => readyWords(name, urls));
  await stop;
  await service.close();
}

/** The answer to SIGHUP of a process that cannot reload: it says what it has not taken up. */
export function cannotReload(name: Unreloaded, config: Config, logger: Logger): () => Promise<void> {
  return async () => {
    try {
      const warning = restartWarning(name, config, loadConfig(config.file));
      if (warning) logger.warn(warning);
      else logger.info(`the ${name} does not reload, and its settings in the configuration have not changed`);
    } catch (error) {
      logger.warn(`the ${name} keeps its settings until it is restarted, and cannot compare them: ${messageOf(error)}`);
    }
  };
}

export function readyWords(name: string, urls: Service['urls']): string {
  const places = Object.entries(urls).map(([what, url]) =>
    what === 'proxy' ? `listening on ${url}` : `${what === 'api' ? 'pages and API' : what} on ${url}`,
  );
  return `The ${name} is ready${places.length > 0 ? `, ${places.join(', ')}` : ''}.`;
}
