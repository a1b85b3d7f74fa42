import { METHODS } from 'node:http';
import httpProxy, { type FastifyHttpProxyOptions } from '@fastify/http-proxy';
import fastify, { type FastifyReply, type FastifyRequest } from 'fastify';
import type { Logger } from '../../core/logger.js';
import { enter, failClosed, hasBody, refuseUnreadable, sendRefusal } from '../entrances/respond.js';
import type { Gate, Passage } from '../gate.js';
import type { Handlers, RawResponse } from '../listener.js';
import type { Metrics } from '../metrics.js';
import type { Refusal } from '../refusal.js';
import type { Headers } from '../request/headers.js';
import { type RawRequest, readIncoming } from '../request/incoming.js';
import { failureReporter } from './failure.js';
import { Forwarding } from './forwarding.js';
import { toOutgoing } from './outgoing.js';
import { proxyUpgrade } from './websocket.js';

/** How long a refused request's body is awaited, where the route keeps bodies as evidence. */
export const REFUSED_BODY_WAIT_MS = 1000;

const FORWARDING = Symbol('forwarding');
type Tagged = Headers & { [FORWARDING]: Forwarding };

/**
 * Stands where @fastify/http-proxy expects undici. Its own transport accepts any certificate, passes
 * the path through a URL parser, drops the body of a GET and cannot be cancelled.
 */
const transport = {
  request: ({ headers }: { headers: Tagged }, done: Parameters<Forwarding['send']>[1]): void =>
    headers[FORWARDING].send(headers, done),
};

/** The reverse proxy's handlers. */
export async function createProxy(gate: Gate, metrics: Metrics, logger: Logger): Promise<Handlers> {
  const report = failureReporter(metrics, logger);
  const guarded = failClosed(logger);

  const serve = async (request: FastifyRequest, reply: FastifyReply): Promise<void> => {
    const passage = await enter(gate, request.raw, reply.raw, (trust) =>
      readIncoming(request.raw, request.originalUrl, trust),
    );
    if (passage.over) return;
    const outgoing = passage.refusal ? undefined : toOutgoing(passage);
    if (!outgoing) {
      if (passage.exchange?.requestBody) await keepBody(request.raw, passage);
      if (!passage.over) sendRefusal(request.raw, reply.raw, passage.refusal ?? report(passage, 'no-upstream'));
      return;
    }
    const forwarding = new Forwarding(passage, outgoing, request.raw, reply.raw, report);
    reply.from('/', {
      getUpstream: () => outgoing.upstream.url.origin,
      rewriteRequestHeaders: () => ({ ...outgoing.headers, [FORWARDING]: forwarding }),
      // Every upstream hit has a record of its own, so nothing is tried twice.
      retryDelay: () => null,
      rewriteHeaders: () => ({}),
      onResponse: () => forwarding.relay(),
      onError: (_, { error }) => forwarding.fail('upstream-invalid', error),
    });
  };
  const handler = (request: FastifyRequest, reply: FastifyReply): void => guarded(reply.raw, serve(request, reply));

  // Over HTTP/2 a method can be any word, which Fastify would answer by itself.
  const refuseUnroutable = (request: RawRequest, response: RawResponse): void => {
    const entering = enter(gate, request, response, (trust) => readIncoming(request, request.url ?? '', trust));
    guarded(
      response,
      entering.then(({ over, refusal }) => void (over || sendRefusal(request, response, refusal as Refusal))),
    );
  };

  // Every request takes one route and no body is parsed, so Fastify refuses nothing before the gate has recorded it.
  const app = fastify({ rewriteUrl: () => '/', exposeHeadRoutes: false });
  for (const method of METHODS) app.addHttpMethod(method, { hasBody: false, overrideExisting: true });
  await app.register(httpProxy, {
    upstream: '',
    replyOptions: { getUpstream: () => '' },
    httpMethods: METHODS,
    routes: ['/'],
    proxyPayloads: false,
    disableRequestLogging: true,
    undici: transport,
    handler,
  } as unknown as FastifyHttpProxyOptions);
  await app.ready();

  return {
    request: (request, response) =>
      METHODS.includes(request.method ?? '') ? app.routing(request, response) : refuseUnroutable(request, response),
    upgrade: (request, socket, head) => {
      if (request.httpVersionMajor === 2) refuseUnroutable(request, socket as unknown as RawResponse);
      else guarded(socket, proxyUpgrade(gate, report, request, socket, head));
    },
    clientError: (error, socket) => guarded(socket, refuseUnreadable(gate, error, socket)),
    keepsTlsSecrets: () => gate.ruleset.routes.some((route) => route.evidence.tlsSecrets),
  };
}

/** What an attacker tried to send is evidence too. */
function keepBody(request: RawRequest, { exchange }: Passage): Promise<void> {
  const tap = exchange?.requestBody;
  if (!tap || !exchange.capturing || !hasBody(request) || request.headers.expect !== undefined)
    return Promise.resolve();
  return new Promise((resolve) => {
    const done = (): void => {
      clearTimeout(timer);
      resolve();
    };
    const timer = setTimeout(done, REFUSED_BODY_WAIT_MS);
    request.on('end', done).on('data', (chunk: Buffer) => {
      tap.push(chunk);
      if (tap.full) done();
    });
  });
}
