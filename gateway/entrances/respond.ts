import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { codeOf } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import type { Gate, Passage } from '../gate.js';
import type { RawResponse } from '../listener.js';
import { formatRefusal, type Refusal } from '../refusal.js';
import { HEADERS_TOO_LARGE, type Incoming, type RawRequest, type Trust, unreadable } from '../request/incoming.js';

/** How long a refused request may go on sending its body before its connection is cut. */
export const DISCARD_BODY_MS = 5000;

/** Connections with a request under way. A refusal written into one would corrupt its reply. */
const busy = new WeakMap<object, number>();

/** Passes a request through the gate, and finishes the passage when the exchange ends, however it does. */
export async function enter(
  gate: Gate,
  request: RawRequest,
  response: RawResponse,
  read: (trust: Trust) => Incoming,
): Promise<Passage & { readonly over: boolean }> {
  const { socket } = request;
  let passage: (Passage & { over: boolean }) | undefined;
  let over = false;
  // A pipelined request's response has no socket yet, and would never learn that the connection closed.
  const queued = request.httpVersionMajor === 1 && !(response as ServerResponse).socket;
  const end = (): void => {
    if (over) return;
    over = true;
    busy.set(socket, (busy.get(socket) ?? 1) - 1);
    if (queued) socket.off('close', end);
    if (passage) passage.over = true;
    passage?.finish();
  };
  busy.set(socket, (busy.get(socket) ?? 0) + 1);
  response.on('close', end);
  if (queued) socket.setMaxListeners(0).on('close', end);
  passage = Object.assign(await gate.pass(read, () => response.destroy()), { over });
  if (over) passage.finish();
  return passage;
}

/** Watches work on a connection. A fault of our own cuts it, so that it can never pass for an allow. */
export function failClosed(logger: Logger): (connection: { destroy(): unknown }, work: Promise<void>) => void {
  return (connection, work) =>
    void work.catch((error: unknown) => {
      logger.error({ err: error }, 'a request failed inside the gateway, and its connection was cut');
      connection.destroy();
    });
}

export function hasBody(request: RawRequest): boolean {
  const length = request.headers['content-length'];
  if (length !== undefined) return length !== '0';
  return 'stream' in request ? !request.stream.endAfterHeaders : request.headers['transfer-encoding'] !== undefined;
}

export function sendRefusal(request: RawRequest, response: RawResponse, { status, headers, body }: Refusal): void {
  const bytes = Buffer.from(status === 204 || status === 304 ? '' : body);
  (response as ServerResponse).writeHead(status, { ...headers, 'content-length': bytes.length }).end(bytes);
  discardBody(request);
}

/** Reads on for a while, since closing at once would reset the connection before the client has read the reply. */
export function discardBody(request: RawRequest): void {
  if (request.complete || !hasBody(request)) return;
  const timer = setTimeout(() => request.complete || request.destroy(), DISCARD_BODY_MS).unref();
  request.once('close', () => clearTimeout(timer)).resume();
}

/** Refuses on a socket that Node's HTTP server has let go of. */
export function refuseOnSocket(socket: Socket, refusal: Refusal): void {
  socket.end(formatRefusal(refusal)).resume();
  setTimeout(() => socket.destroy(), DISCARD_BODY_MS).unref();
}

const refused = new WeakSet<Socket>();

/** Records and answers bytes that the HTTP parser refused. */
export async function refuseUnreadable(gate: Gate, error: Error, socket: Socket): Promise<void> {
  const code = codeOf(error) ?? '';
  // The parser reports each further chunk of a connection that it has given up on.
  if (refused.has(socket)) return;
  refused.add(socket);
  if (!code.startsWith('HPE_') || code === 'HPE_INVALID_EOF_STATE' || !socket.writable) {
    socket.destroy();
    return;
  }
  const wasBusy = Boolean(busy.get(socket));
  const start = (error as { rawPacket?: Buffer }).rawPacket?.toString('latin1', 0, 2048) ?? '';
  const [, method = '', target = ''] = (!wasBusy && /^([A-Z-]{3,16}) (\/[^\s?]*)\S* HTTP\//.exec(start)) || [];
  const malformed =
    code === 'HPE_HEADER_OVERFLOW' ? HEADERS_TOO_LARGE : { status: 400, problem: `this is not valid HTTP (${code})` };
  const passage = await gate.pass(() => unreadable(socket, method, target, malformed));
  if (wasBusy) socket.destroy();
  else refuseOnSocket(socket, passage.refusal as Refusal);
  passage.finish();
}
