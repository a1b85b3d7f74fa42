import type { RequestListener } from 'node:http';
import type { Registry } from 'prom-client';

/** `/healthz`, `/readyz` and `/metrics`. `notReady` gives the reason, if there is one. */
export function adminHandler(
  registry: Pick<Registry, 'metrics' | 'contentType'>,
  notReady: () => string | undefined | Promise<string | undefined>,
): RequestListener {
  return (request, response) => {
    const send = (status: number, text: string, type = 'text/plain'): void =>
      void response.writeHead(status, { 'content-type': type }).end(text);
    const path = request.url?.split('?')[0];
    if (path === '/healthz') send(200, 'ok\n');
    else if (path === '/readyz')
      Promise.resolve(notReady()).then(
        (reason) => send(reason ? 503 : 200, `${reason ?? 'ready'}\n`),
        () => send(503, 'the state cannot be read\n'),
      );
    else if (path !== '/metrics') send(404, 'try /healthz, /readyz or /metrics\n');
    else {
      registry.metrics().then(
        (text) => send(200, text, registry.contentType),
        () => send(500, 'the metrics cannot be read\n'),
      );
    }
  };
}
