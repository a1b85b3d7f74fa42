import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Dialect, ForwardAuthConfig } from '../../core/config/gateway.js';
import type { Logger } from '../../core/logger.js';
import type { Gate, Passage } from '../gate.js';
import { IDENTITY_HEADERS } from '../identity/headers.js';
import type { Handlers } from '../listener.js';
import { addedHeaders, allowedEdits } from '../onward.js';
import type { Refusal } from '../refusal.js';
import { repeatedHeader } from '../request/headers.js';
import { type Incoming, readIncoming, type Trust } from '../request/incoming.js';
import { isLoopback, plainAddress } from '../request/proxies.js';
import { enter, failClosed, refuseUnreadable, sendRefusal } from './respond.js';

/** The headers in which each proxy names the original request. Envoy sends that request's own line. */
const ORIGINAL: Record<Dialect, { method: string; target: string; host: string } | undefined> = {
  nginx: { method: 'x-original-method', target: 'x-original-uri', host: 'x-forwarded-host' },
  caddy: { method: 'x-forwarded-method', target: 'x-forwarded-uri', host: 'x-forwarded-host' },
  traefik: { method: 'x-forwarded-method', target: 'x-forwarded-uri', host: 'x-forwarded-host' },
  envoy: undefined,
};

/** The proxy strips these. Here the request itself is out of reach, so one that has them is refused. */
const MISLEADING = /^(?:x[-_.]original[-_.]url$|x[-_.]rewrite[-_.]url$|custos[_.])/;

/** Answers another proxy's question whether to let a request through. An endpoint speaks one dialect and never guesses. */
export function createForwardAuth(config: ForwardAuthConfig, gate: Gate, logger: Logger): Handlers {
  const serve = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const passage = await enter(gate, request, response, (trust) => readCheck(config, request, trust));
    if (passage.over) return;
    sendRefusal(
      request,
      response,
      passage.refusal ? inDialect(config.dialect, passage.refusal) : allowance(config.dialect, passage),
    );
  };
  const guarded = failClosed(logger);
  return {
    request: (request, response) => guarded(response, serve(request, response)),
    clientError: (error, socket) => guarded(socket, refuseUnreadable(gate, error, socket)),
  };
}

function readCheck({ dialect, pathPrefix = '' }: ForwardAuthConfig, request: IncomingMessage, trust: Trust): Incoming {
  const peer = plainAddress(request.socket.remoteAddress);
  const listed = trust.proxies.has(peer);
  const via = `forward-auth:${dialect}`;
  const refuse = (incoming: Incoming, problem: string, status = 400): Incoming => ({
    ...incoming,
    via,
    malformed: { status, problem },
  });
  if (!listed && !isLoopback(peer)) {
    return refuse(readIncoming(request, request.url ?? '', trust), 'this caller is not in gateway.trustedProxies', 403);
  }
  const incoming = readIncoming(request, request.url ?? '', trust, true);
  // A proxy passes its client's headers on unless told otherwise, so only a listed one is heard about risk.
  if (!listed && trust.riskHeader) delete incoming.headers[trust.riskHeader];

  const misleading = Object.keys(request.headers).find((name) => MISLEADING.test(name));
  if (misleading) return refuse(incoming, `the ${misleading.slice(0, 40)} header could mislead the application`);

  const names = ORIGINAL[dialect];
  if (!names) {
    if (!incoming.target.startsWith(`${pathPrefix}/`))
      return refuse(incoming, `the path does not begin with ${pathPrefix}/`);
    return { ...incoming, via, target: incoming.target.slice(pathPrefix.length) };
  }
  const wanted = Object.values(names);
  const unusable = repeatedHeader(request.rawHeaders, wanted) ?? wanted.find((name) => !request.headers[name]);
  if (unusable) return refuse(incoming, `the ${dialect} dialect needs exactly one ${unusable} header`);
  const method = String(request.headers[names.method]);
  if (!/^[A-Z][A-Z_-]{0,31}$/.test(method)) return refuse(incoming, `${names.method} is not a method`);
  incoming.headers.host = String(request.headers[names.host]);
  delete incoming.headers[names.target];
  return { ...incoming, via, method, target: String(request.headers[names.target]) };
}

/** Every identity header is sent, empty where there is no value, so that copying them always overwrites a client's own. */
function allowance(dialect: Dialect, { id, judgement }: Passage): Refusal {
  const blank = Object.fromEntries([...IDENTITY_HEADERS, 'custos-risk'].map((name) => [name, '']));
  const headers = { ...blank, ...addedHeaders(judgement, id) };
  const remove = allowedEdits(judgement)?.removeHeaders ?? [];
  if (dialect === 'envoy' && remove.length > 0) headers['x-envoy-auth-headers-to-remove'] = remove.join(',');
  return { status: 200, headers, body: '' };
}

/** A proxy takes any 2xx for an allow, and nginx turns all but 401 and 403 into a 500. */
function inDialect(dialect: Dialect, refusal: Refusal): Refusal {
  const { status } = refusal;
  const understood = dialect === 'nginx' ? status === 401 || status >= 500 : status >= 300;
  return understood || status === 403
    ? refusal
    : { ...refusal, status: 403, headers: { ...refusal.headers, 'custos-status': String(status) } };
}
