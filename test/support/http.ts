import { once } from 'node:events';
import { createServer, request as httpRequest } from 'node:http';
import { createServer as createTlsServer, request as httpsRequest } from 'node:https';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';

/** A server on loopback that notes each request. By default it reads the body and answers "ok". */
export async function startUpstream(t, handle?, tls?) {
  const seen = [];
  const listener = async (request, response) => {
    const noted = { method: request.method, url: request.url, headers: request.headers, body: undefined };
    seen.push(noted);
    if (handle) return handle(request, response);
    noted.body = await buffer(request).catch(() => undefined);
    response.end('ok');
  };
  const options = { maxHeaderSize: 2 ** 20, ...tls };
  const server = (tls ? createTlsServer(options, listener) : createServer(options, listener)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const stop = () => server.close().closeAllConnections();
  t.teardown(stop);
  const { port } = server.address();
  return { server, seen, stop, port, url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}` };
}

/** Begins a request whose path no URL parser touches. */
export function begin(base, path, options = {}) {
  return (base.startsWith('https') ? httpsRequest : httpRequest)(base, { path, agent: false, ...options });
}

export async function send(base, path = '/', { body, ...options } = {}) {
  const [response] = await once(begin(base, path, options).end(body), 'response');
  const bytes = await buffer(response);
  const { statusCode: status, headers, rawHeaders, trailers } = response;
  return {
    status,
    headers,
    rawHeaders,
    trailers,
    bytes,
    text: bytes.toString(),
    id: headers['custos-decision'],
    json: () => JSON.parse(bytes.toString()),
  };
}

/** Writes bytes as they are, and gives all that comes back until the connection closes. */
export async function sendRaw(base, text) {
  const socket = connect(Number(new URL(base).port), '127.0.0.1');
  socket.write(Buffer.from(text, 'latin1'));
  return (await buffer(socket)).toString('latin1');
}
