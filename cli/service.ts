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

export function readyWords(name: string, urls: Service['urls']): string {
  const places = Object.entries(urls).map(([what, url]) =>
    what === 'proxy' ? `listening on ${url}` : `${what} on ${url}`,
  );
  return `The ${name} is ready${places.length > 0 ? `, ${places.join(', ')}` : ''}.`;
}
