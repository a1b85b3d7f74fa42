import type { Logger } from '../../core/logger.js';
import { enter, failClosed, hasBody, refuseUnreadable, sendRefusal } from '../entrances/respond.js';
import type { Gate, Passage } from '../gate.js';
import type { Handlers, RawResponse } from '../listener.js';
import type { Metrics } from '../metrics.js';
import { type RawRequest, readIncoming } from '../request/incoming.js';
import { failureReporter } from './failure.js';
import { Forwarding } from './forwarding.js';
import { toOutgoing } from './outgoing.js';
import { proxyUpgrade } from './websocket.js';

/** How long a refused request's body is awaited, where the route keeps bodies as evidence. */
export const REFUSED_BODY_WAIT_MS = 1000;

/** The reverse proxy's handlers. */
export function createProxy(gate: Gate, metrics: Metrics, logger: Logger): Handlers {
  const report = failureReporter(metrics, logger);
  const guarded = failClosed(logger);

  const serve = async (request: RawRequest, response: RawResponse): Promise<void> => {
    const passage = await enter(gate, request, response, (trust) => readIncoming(request, request.url ?? '', trust));
    if (passage.over) return;
    const outgoing = passage.refusal ? undefined : toOutgoing(passage);
    if (outgoing) {
      new Forwarding(passage, outgoing, request, response, report).send();
      return;
    }
    if (passage.exchange?.requestBody) await keepBody(request, passage);
    if (!passage.over) sendRefusal(request, response, passage.refusal ?? report(passage, 'no-upstream'));
  };
  const handle = (request: RawRequest, response: RawResponse): void => guarded(response, serve(request, response));

  return {
    request: handle,
    upgrade: (request, socket, head) => {
      // Over HTTP/2 this is a CONNECT, which comes with a response and which the gate refuses.
      if (request.httpVersionMajor === 2) handle(request, socket as unknown as RawResponse);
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
