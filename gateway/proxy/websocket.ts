import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { Socket } from 'node:net';
import { pipeline } from 'node:stream';
import { hasBody, refuseOnSocket } from '../entrances/respond.js';
import type { Gate, Passage } from '../gate.js';
import { replyHeaders } from '../onward.js';
import { formatHead } from '../refusal.js';
import { endToEnd, type Headers } from '../request/headers.js';
import { type Incoming, readIncoming, type Trust } from '../request/incoming.js';
import { type Cause, causeOf, type ReportFailure } from './failure.js';
import { type Outgoing, toOutgoing } from './outgoing.js';
import { MAX_RESPONSE_HEADER_BYTES } from './upstreams.js';

const UPGRADE = { connection: 'Upgrade', upgrade: 'websocket' };
const TCP_KEEP_ALIVE_MS = 60_000;
const LINGER_MS = 5000;

/** Decides and records a WebSocket at its handshake. Afterwards its bytes pass untouched. */
export async function proxyUpgrade(
  gate: Gate,
  report: ReportFailure,
  request: IncomingMessage,
  client: Socket,
  head: Buffer,
): Promise<void> {
  const read = (trust: Trust): Incoming => {
    const incoming = readIncoming(request, request.url ?? '', trust);
    const withBody = hasBody(request) ? { status: 400, problem: 'a WebSocket handshake has no body' } : undefined;
    return {
      ...incoming,
      via: request.method === 'GET' ? 'websocket' : undefined,
      malformed: incoming.malformed ?? withBody,
    };
  };
  const passage = await gate.pass(read, () => client.destroy());
  const outgoing = passage.refusal ? undefined : toOutgoing(passage);
  if (outgoing && !client.destroyed) {
    client.once('close', passage.finish);
    if (head.length > 0) client.unshift(head);
    handshake(passage, outgoing, client, report);
    return;
  }
  if (!client.destroyed) refuseOnSocket(client, passage.refusal ?? report(passage, 'no-upstream'));
  passage.finish();
}

function handshake(
  passage: Passage,
  { upstream, path, headers, timeoutMs }: Outgoing,
  client: Socket,
  report: ReportFailure,
): void {
  const { id, judgement, ruleset, exchange } = passage;
  const send = upstream.url.protocol === 'https:' ? httpsRequest : httpRequest;
  const options = {
    ...ruleset.upstreams.of(upstream).tls,
    path,
    headers: { ...headers, ...UPGRADE },
    maxHeaderSize: MAX_RESPONSE_HEADER_BYTES,
  };
  const request = send(upstream.url, { ...options, agent: false });
  let answered = false;
  const fail = (cause: Cause, error?: unknown): void => {
    request.destroy();
    if (answered) client.destroy();
    else if (!client.destroyed) refuseOnSocket(client, report(passage, cause, error));
    answered = true;
  };
  const timer = setTimeout(() => fail('upstream-timeout'), timeoutMs);
  const relayHead = ({ statusCode = 502, headers: given }: IncomingMessage, more: Headers): void => {
    answered = true;
    const head = { ...replyHeaders(judgement, id, endToEnd(given)), ...more };
    exchange?.responded(statusCode, head);
    client.write(formatHead(statusCode, head));
  };
  client.once('close', () => {
    clearTimeout(timer);
    request.destroy();
  });
  request.on('error', (error) => answered || fail(causeOf(error), error));
  // Nothing of the client's is passed on without a 101, or it could follow a refused handshake with unjudged requests.
  request.on('response', (response) => {
    relayHead(response, { connection: 'close' });
    pipeline(response, client, () => client.destroySoon());
  });
  request.on('upgrade', (response, server, head) => {
    clearTimeout(timer);
    server.on('error', () => {});
    if (response.headers.upgrade?.toLowerCase() !== 'websocket') {
      server.destroy();
      fail('upstream-invalid');
      return;
    }
    relayHead(response, UPGRADE);
    if (head.length > 0) server.unshift(head);
    join(client, server);
    join(server, client);
  });
  request.end();
}

function join(from: Socket, to: Socket): void {
  from.setKeepAlive(true, TCP_KEEP_ALIVE_MS).setNoDelay().pipe(to);
  const linger = (): unknown => setTimeout(() => to.destroy(), LINGER_MS).unref();
  from.once('end', linger).once('close', () => {
    to.destroySoon();
    linger();
  });
}
