import { type IncomingMessage, METHODS } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Socket } from 'node:net';
import type { Evaluation } from '../../engines/engine.js';
import { type ClientCertificate, certificateOf } from '../identity/certificate.js';
import { admitHeaders, type Headers, repeatedHeader } from './headers.js';
import { plainAddress, type TrustedProxies } from './proxies.js';
import type { Malformed } from './target.js';

export type RawRequest = IncomingMessage | Http2ServerRequest;

/** A request to be decided, whichever way it came in. */
export interface Incoming {
  readonly method: string;
  readonly target: string;
  /** Only what the sender may say. */
  readonly headers: Headers;
  readonly scheme: string;
  readonly protocol: string;
  /** The client, as far as trusted proxies tell. */
  readonly source: string;
  readonly socket?: Socket | undefined;
  readonly certificate?: ClientCertificate | undefined;
  /** The entrance, if not the proxy's plain HTTP. */
  readonly via?: string | undefined;
  /** It asks to become a WebSocket. */
  readonly websocket?: boolean | undefined;
  /** Refuses the request before anything else is looked at. */
  readonly malformed?: Malformed | undefined;
  /** A caller's description of a subject and a resource, which stands in for credentials and a target. */
  readonly evaluation?: (Evaluation & { readonly caller: string }) | undefined;
}

export interface Trust {
  readonly proxies: TrustedProxies;
  readonly riskHeader: string | undefined;
  /** The headers that must not be repeated: the host, and those that carry credentials. */
  readonly singleHeaders: readonly string[];
  readonly maxHeaderBytes: number;
}

const KNOWN_METHODS = new Set(METHODS);

export const HEADERS_TOO_LARGE: Malformed = {
  status: 431,
  problem: 'the headers are larger than gateway.maxHeaderBytes',
};

/** Reads a request from a client, or from a proxy that passes it on whole. */
export function readIncoming(raw: RawRequest, target: string, trust: Trust, peerIsProxy = false): Incoming {
  const socket = raw.socket as Socket;
  const peer = plainAddress(socket.remoteAddress);
  const trusted = peerIsProxy || trust.proxies.has(peer);
  const headers = admitHeaders(raw.headers, trusted, trust.riskHeader);
  const told = headers['x-forwarded-proto'];
  return {
    method: raw.method ?? '',
    target: originForm(target, headers.host),
    headers,
    scheme: told === 'https' || told === 'http' ? told : 'encrypted' in socket ? 'https' : 'http',
    protocol: raw.httpVersionMajor === 2 ? 'HTTP/2' : `HTTP/${raw.httpVersion}`,
    source: trusted ? trust.proxies.clientBehind(peer, headers['x-forwarded-for']) : peer,
    socket,
    certificate: certificateOf(socket),
    websocket: raw.headers.upgrade?.toLowerCase() === 'websocket',
    malformed: framingProblem(raw, trust),
  };
}

/** The path of a target that is a whole URL. One that names another host than `Host` stays as it is, and is refused. */
function originForm(target: string, host: unknown): string {
  if (target.startsWith('/')) return target;
  const [, authority, rest = ''] = /^https?:\/\/([^/?#]+)(.*)$/is.exec(target) ?? [];
  if (authority?.toLowerCase() !== String(host).toLowerCase()) return target;
  return rest.startsWith('/') ? rest : `/${rest}`;
}

/** Headers that make many frameworks treat a request as having another method. */
const METHOD_OVERRIDES = ['x-http-method-override', 'x-http-method', 'x-method-override'];

/** The request's own method, then any that an upstream might take it for. */
export function methodsOf({ method, headers }: Incoming): string[] {
  const methods = [method];
  for (const name of METHOD_OVERRIDES) {
    if (headers[name])
      methods.push(
        ...String(headers[name])
          .toUpperCase()
          .split(',', 4)
          .map((each) => each.trim()),
      );
  }
  return methods;
}

/** A request that never became one, such as bytes that the HTTP parser refused. */
export function unreadable(socket: Socket, method: string, target: string, malformed: Malformed): Incoming {
  return {
    method,
    target,
    headers: {},
    scheme: '',
    protocol: '',
    source: plainAddress(socket.remoteAddress),
    malformed,
  };
}

function framingProblem({ method, headers, rawHeaders, httpVersion }: RawRequest, trust: Trust): Malformed | undefined {
  if (httpVersion === '2.0' && rawHeaders.reduce((sum, text) => sum + text.length, 0) > trust.maxHeaderBytes)
    return HEADERS_TOO_LARGE;
  if (method === 'CONNECT') return { status: 405, problem: 'CONNECT is not proxied' };
  if (!KNOWN_METHODS.has(method ?? '')) return { status: 405, problem: 'the method is not known' };
  const repeated = repeatedHeader(rawHeaders, trust.singleHeaders);
  if (repeated) return { status: 400, problem: `the ${repeated} header is repeated` };
  if (headers.host === undefined && httpVersion === '1.1')
    return { status: 400, problem: 'the Host header is missing' };
  const coding = headers['transfer-encoding'];
  if (coding !== undefined && coding.toLowerCase() !== 'chunked')
    return { status: 400, problem: 'the transfer coding is not "chunked"' };
  if (headers.expect !== undefined && headers.expect.toLowerCase() !== '100-continue') {
    return { status: 417, problem: 'the Expect header is not "100-continue"' };
  }
  return undefined;
}
