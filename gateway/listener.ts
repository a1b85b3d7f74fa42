import { createServer, IncomingMessage, type RequestListener, type Server, type ServerResponse } from 'node:http';
import {
  createSecureServer,
  type Http2SecureServer,
  type Http2ServerResponse,
  type SecureServerOptions,
  type ServerHttp2Session,
} from 'node:http2';
import type { Socket } from 'node:net';
import type { SecureContextOptions } from 'node:tls';
import type { TlsConfig } from '../core/config/gateway.js';
import type { Address } from '../core/config/values.js';
import { formatAddress, listenOn } from '../core/listen.js';
import { readCertificates, readKeyPair } from '../core/pem.js';
import { noteTlsSecret } from './capture/tls-secrets.js';
import { rememberCertificate } from './identity/certificate.js';
import { Roster } from './roster.js';

export type RawResponse = ServerResponse | Http2ServerResponse;

export const HEADERS_TIMEOUT_MS = 60_000;
/** Longer than the 60 seconds after which load balancers drop an idle connection, so that they close first. */
export const KEEP_ALIVE_MS = 75_000;
export const MAX_STREAMS = 256;
const LINGER_MS = 1000;

export interface Handlers {
  readonly request: RequestListener;
  /** WebSocket handshakes and CONNECT. */
  readonly upgrade?: (request: IncomingMessage, socket: Socket, head: Buffer) => void;
  /** Bytes that are not HTTP. */
  readonly clientError?: (error: Error, socket: Socket) => void;
  readonly keepsTlsSecrets?: () => boolean;
}

const ASKS_UPGRADE = Symbol('upgrade');

/** Takes only a WebSocket handshake for an upgrade. Clients offer `h2c` on ordinary requests, with bodies, and expect them served. */
class Message extends IncomingMessage {
  declare [ASKS_UPGRADE]: boolean;

  set upgrade(asked: boolean) {
    this[ASKS_UPGRADE] = asked;
  }

  get upgrade(): boolean {
    if (!this[ASKS_UPGRADE]) return false;
    return this.method === 'CONNECT' || (this.method === 'GET' && this.headers.upgrade?.toLowerCase() === 'websocket');
  }
}

export function readTls({ cert, key, clientCa }: TlsConfig): SecureContextOptions {
  return { ...readKeyPair(cert, key), ...(clientCa && { ca: readCertificates(clientCa) }), minVersion: 'TLSv1.2' };
}

/** One port: HTTP/1.1 or, with TLS, also HTTP/2. It can be bound, as root, before there is anything to serve. */
export class Listener {
  url = '';
  readonly #server: Server | Http2SecureServer;
  readonly #secure: boolean;
  readonly #sockets = new Roster<Socket>();
  readonly #sessions = new Set<ServerHttp2Session>();
  #handlers: Handlers | undefined;
  #waiting: (() => void)[] = [];
  #draining = false;

  /** Without `upgrades`, a handshake is served as an ordinary request. */
  constructor(maxHeaderSize: number, tls: TlsConfig | undefined, upgrades: boolean) {
    this.#secure = tls !== undefined;
    this.#server = tls ? this.#secureServer(tls, maxHeaderSize) : createServer({ IncomingMessage: Message });
    const limits = {
      maxHeaderSize,
      headersTimeout: HEADERS_TIMEOUT_MS,
      keepAliveTimeout: KEEP_ALIVE_MS,
      maxHeadersCount: 0,
    };
    // The route's own limit watches an upload, and a missing Host is refused by the gate, with a record.
    const server = Object.assign(this.#server as Server, limits, { requestTimeout: 0, requireHostHeader: false });
    const onRequest: RequestListener = (request, response) => {
      if (this.#draining) response.shouldKeepAlive = false;
      if (this.#handlers) this.#handlers.request(request, response);
      else this.#waiting.push(() => onRequest(request, response));
    };
    for (const event of ['request', 'checkContinue', 'checkExpectation']) server.on(event, onRequest);
    for (const event of upgrades ? ['upgrade', 'connect'] : []) {
      server.on(event, (request: IncomingMessage, socket: Socket, head: Buffer) => {
        socket.on('error', () => {});
        this.#whenServing(({ upgrade }) => (upgrade ? upgrade(request, socket, head) : socket.destroy()));
      });
    }
    server.on('clientError', (error, socket) =>
      this.#whenServing(({ clientError }) => (clientError ? clientError(error, socket as Socket) : socket.destroy())),
    );
    server.on('connection', (socket: Socket) => {
      // Read now, while it can be: a request must have a source even if its client has already gone.
      if (socket.remoteAddress === undefined) socket.destroy();
      const place = this.#sockets.add(socket);
      socket.once('close', () => this.#sockets.remove(place));
    });
  }

  async bind(address: Address, field: string): Promise<this> {
    this.url = `${this.#secure ? 'https' : 'http'}://${formatAddress(await listenOn(this.#server, address, field))}`;
    return this;
  }

  serve(handlers: Handlers): void {
    this.#handlers = handlers;
    for (const resume of this.#waiting.splice(0)) resume();
  }

  /** New connections get the new certificate. */
  renewTls(options: SecureContextOptions): void {
    if (this.#secure) (this.#server as Http2SecureServer).setSecureContext(options);
  }

  /** Takes no more connections, and asks those that are open to close after their present request. */
  drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    this.#server.close();
    for (const session of this.#sessions) session.close();
  }

  /** Ends all connections, giving their last bytes a moment to leave. */
  async close(): Promise<void> {
    this.drain();
    const sockets = this.#sockets.list();
    const timer = setTimeout(() => sockets.map((socket) => socket.destroy()), LINGER_MS);
    if (!this.#secure) for (const socket of sockets) socket.destroySoon();
    await Promise.all(sockets.map((socket) => new Promise((resolve) => socket.once('close', resolve))));
    clearTimeout(timer);
  }

  #whenServing(act: (handlers: Handlers) => void): void {
    if (this.#handlers) act(this.#handlers);
    else this.#waiting.push(() => this.#whenServing(act));
  }

  #secureServer(tls: TlsConfig, maxHeaderListSize: number): Http2SecureServer {
    const server = createSecureServer({
      ...readTls(tls),
      allowHTTP1: true,
      Http1IncomingMessage: Message,
      handshakeTimeout: HEADERS_TIMEOUT_MS,
      requestCert: tls.clientCa !== undefined,
      rejectUnauthorized: tls.requireClientCert,
      // Room beyond the limit lets the gate, not the framing layer, refuse large headers, with a record.
      settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: maxHeaderListSize * 4 },
      maxHeaderListPairs: 1024,
      maxSessionMemory: 64,
    } as SecureServerOptions);
    server.prependListener('secureConnection', (socket) => {
      if (socket.remoteAddress === undefined) socket.destroy();
      else rememberCertificate(socket);
    });
    server.on('keylog', (line, socket) => this.#handlers?.keepsTlsSecrets?.() && noteTlsSecret(socket, line));
    server.on('session', (session) => {
      this.#sessions.add(session.once('close', () => this.#sessions.delete(session)));
      session.setTimeout(KEEP_ALIVE_MS, () => session.close());
    });
    return server;
  }
}
