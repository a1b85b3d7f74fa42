import { isIP, type Socket } from 'node:net';
import { type ConnectionOptions, checkServerIdentity, createSecureContext } from 'node:tls';
import { buildConnector, Pool } from 'undici';
import type { RouteConfig, Upstream } from '../../core/config/routes.js';
import { codeOf } from '../../core/errors.js';
import { readCertificates, readKeyPair } from '../../core/pem.js';

export const CONNECT_TIMEOUT_MS = 10_000;
export const MAX_RESPONSE_HEADER_BYTES = 128 * 1024;

export interface Connection {
  readonly pool: Pool;
  readonly tls: ConnectionOptions;
}

/** A pool of connections for each distinct upstream. */
export class Upstreams {
  readonly #byUpstream = new Map<Upstream, Connection>();
  readonly #distinct = new Map<string, Connection>();

  constructor(routes: readonly RouteConfig[]) {
    for (const { upstream } of routes) {
      if (!upstream) continue;
      const key = JSON.stringify(upstream);
      const connection = this.#distinct.get(key) ?? connectionTo(upstream);
      this.#distinct.set(key, connection);
      this.#byUpstream.set(upstream, connection);
    }
  }

  of(upstream: Upstream): Connection {
    return this.#byUpstream.get(upstream) as Connection;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#distinct.values()].map(({ pool }) => pool.destroy()));
  }
}

/**
 * An upstream may answer an upload, with 413 say, and close without reading it. Node destroys a socket
 * at the failed write, with that answer unread. So the failure is left for the reading side to find.
 */
function readAfterFailedWrite(socket: Socket): void {
  type Done = (error?: Error | null) => void;
  const forgiving =
    (done: Done): Done =>
    (error) =>
      done(/^(EPIPE|ECONNRESET)$/.test(codeOf(error) ?? '') ? null : error);
  const [write, writev] = [socket._write.bind(socket), socket._writev?.bind(socket)];
  socket._write = (chunk, encoding, done) => write(chunk, encoding, forgiving(done));
  socket._writev = writev && ((chunks, done) => writev(chunks, forgiving(done)));
}

function connectionTo({ url, ca, cert, key, serverName }: Upstream): Connection {
  const name = serverName ?? url.hostname.replace(/^\[|\]$/g, '');
  const servername = isIP(name) ? '' : name;
  const tls: ConnectionOptions = {};
  if (url.protocol === 'https:') {
    tls.secureContext = createSecureContext({
      ...(ca && { ca: readCertificates(ca) }),
      ...(cert && key && readKeyPair(cert, key)),
    });
    tls.rejectUnauthorized = true;
    // Left alone, undici and Node take the name to expect from the Host header, which the client chose.
    tls.servername = servername;
    tls.checkServerIdentity = (_, certificate) => checkServerIdentity(name, certificate);
  }
  const connect = buildConnector({ ...tls, timeout: CONNECT_TIMEOUT_MS } as buildConnector.BuildOptions);
  const pool = new Pool(url.origin, {
    connect: (options, done) =>
      connect({ ...options, host: url.host, servername }, (...outcome) => {
        if (outcome[1]) readAfterFailedWrite(outcome[1]);
        done(...outcome);
      }),
    // Each exchange has a watchdog of its own, which knows about event streams.
    headersTimeout: 0,
    bodyTimeout: 0,
    maxHeaderSize: MAX_RESPONSE_HEADER_BYTES,
  });
  return { pool, tls };
}
