import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerResponse } from 'node:http';
import { createServer as createSecureServer, type Server as SecureServer } from 'node:https';
import type { SecureContextOptions } from 'node:tls';
import { within } from '../../core/clock.js';
import type { Address } from '../../core/config/values.js';
import type { WorkerConfig } from '../../core/config/worker.js';
import { formatAddress, listenOn } from '../../core/listen.js';
import type { Logger } from '../../core/logger.js';
import { readCertificates, readKeyPair } from '../../core/pem.js';
import { authenticate } from './authenticate.js';
import { type Answer, type Endpoint, problem } from './endpoint.js';
import { openApi } from './openapi.js';

export const MAX_CONNECTIONS = 4096;
/** For a whole request to arrive. */
export const REQUEST_MS = 10_000;
const KEEP_ALIVE_MS = 75_000;
const DRAIN_MS = 30_000;

export interface ApiSettings {
  readonly address: Address;
  readonly tls: WorkerConfig['tls'];
  /** By path. */
  readonly endpoints: ReadonlyMap<string, Endpoint>;
  /** Health and metrics. */
  readonly admin: RequestListener;
  readonly logger: Logger;
}

export interface Api {
  readonly url: string;
  /** New connections get the certificate that the files hold now. */
  renewTls(): void;
  /** Answers the calls that are under way, and takes no more. */
  close(): Promise<void>;
}

export function readWorkerTls({ cert, key, clientCa }: NonNullable<WorkerConfig['tls']>): SecureContextOptions {
  return { ...readKeyPair(cert, key), ...(clientCa && { ca: readCertificates(clientCa) }), minVersion: 'TLSv1.2' };
}

export async function startApi({ address, tls, endpoints, admin, logger }: ApiSettings): Promise<Api> {
  const serving = new Set<Promise<void>>();
  let closing = false;
  const listener: RequestListener = (request, response) => {
    const [path = '', query = ''] = (request.url ?? '').split(/\?(.*)/s);
    if (path === '/openapi.json') return send(response, { status: 200, json: openApi() });
    if (!path.startsWith('/v1/')) return admin(request, response);
    if (closing) return send(response, problem(503, 'stopping', 'the worker is stopping'), true);
    const served = route(endpoints, request, path, query)
      .catch((error: unknown) => {
        if (request.complete) logger.error({ err: error }, 'a call failed inside the worker');
        return problem(500, 'failed', 'the worker could not do this; its messages say why');
      })
      .then((answer) => send(response, answer, !request.complete));
    serving.add(served);
    void served.then(() => serving.delete(served));
  };
  const limits = {
    headersTimeout: REQUEST_MS,
    requestTimeout: REQUEST_MS,
    connectionsCheckingInterval: 1000,
    keepAliveTimeout: KEEP_ALIVE_MS,
  };
  // A certificate is asked for but not demanded, since other callers on the same port use tokens.
  const asking = { requestCert: tls?.clientCa !== undefined, rejectUnauthorized: false, handshakeTimeout: REQUEST_MS };
  const server: Server = tls
    ? createSecureServer({ ...readWorkerTls(tls), ...asking, ...limits }, listener)
    : createServer(limits, listener);
  server.maxConnections = MAX_CONNECTIONS;
  const bound = await listenOn(server, address, 'worker.listen');
  return {
    url: `${tls ? 'https' : 'http'}://${formatAddress(bound)}`,
    renewTls: () => tls && (server as SecureServer).setSecureContext(readWorkerTls(tls)),
    async close() {
      closing = true;
      await within(DRAIN_MS, Promise.all(serving));
      server.close().closeAllConnections();
    },
  };
}

async function route(
  endpoints: ApiSettings['endpoints'],
  request: IncomingMessage,
  path: string,
  search: string,
): Promise<Answer> {
  // The API server can be given a path for a webhook, but neither a query nor a header.
  const [, base = path, inPath] = /^(\/v1\/admission)\/(.+)$/.exec(path) ?? [];
  const endpoint = endpoints.get(base.replace(/\/$/, ''));
  if (!endpoint)
    return problem(
      404,
      'no-such-endpoint',
      `this worker serves ${[...endpoints.keys()].join(', ') || 'only health and metrics'}`,
    );
  if (request.method !== 'POST' && request.method !== 'PUT')
    return { ...problem(405, 'method', 'send a POST'), headers: { allow: 'POST, PUT' } };
  // Tokens are often base64, and pasted into a URL as they are.
  const query = new URLSearchParams(search.replaceAll('+', '%2B'));
  const known = authenticate(request, endpoint.callers, [inPath ?? [], query.get('token') ?? []].flat());
  if ('problem' in known) {
    endpoint.refused('unauthenticated', `${known.problem} (from ${request.socket.remoteAddress})`);
    return {
      ...problem(401, 'unauthenticated', known.told),
      headers: { 'www-authenticate': 'Bearer' },
    };
  }
  const body = await readBody(request, endpoint.maxBytes);
  if (body) return endpoint.serve({ body, headers: request.headers, query, caller: known.caller });
  const tooLarge = `the body is longer than ${endpoint.maxBytes} bytes`;
  endpoint.refused('too-large', tooLarge);
  return problem(413, 'too-large', tooLarge);
}

/** Undefined as soon as it is known to be too long. */
function readBody(request: IncomingMessage, maxBytes: number): Promise<Buffer | undefined> {
  if (Number(request.headers['content-length']) > maxBytes) return Promise.resolve(undefined);
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    request.on('data', (chunk: Buffer) => {
      size += chunk.length;
      if (size > maxBytes) resolve(undefined);
      else chunks.push(chunk);
    });
    request.on('end', () => resolve(Buffer.concat(chunks))).on('error', reject);
  });
}

/** The rest of an unread body is read on for a while, or the client would get a reset in place of the answer. */
function send(response: ServerResponse, { status, json, headers }: Answer, unread = false): void {
  if (unread) response.req.resume();
  const body = `${JSON.stringify(json)}\n`;
  response
    .writeHead(status, {
      'content-type': 'application/json',
      'content-length': Buffer.byteLength(body),
      'cache-control': 'no-store',
      ...headers,
    })
    .end(body);
}
