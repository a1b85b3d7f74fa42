import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import t from 'tap';
import WebSocket, { WebSocketServer } from 'ws';
import { authority } from '../support/certificates.js';
import { gatewayOf } from '../support/gateway.js';
import { sendRaw, startUpstream } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { failure } from '../support/scratch.js';

async function echoServer(t, tls?) {
  const upstream = await startUpstream(t, undefined, tls);
  const sockets = new WebSocketServer({ server: upstream.server, perMessageDeflate: true });
  sockets.on('connection', (socket, request) => {
    socket.send(`${request.url} for ${request.headers['custos-subject']}`);
    socket.on('message', (data, binary) => socket.send(data, { binary }));
  });
  return { ...upstream, sockets };
}

t.test('a WebSocket is decided at its handshake, and then passes untouched', async (t) => {
  const upstream = await echoServer(t);
  const gateway = await gatewayOf(t, { upstream, route: { websocket: true, auth: 'required' } });
  const client = new WebSocket(`${gateway.url}/chat?room=1`, ['v2'], { headers: await bearer() });
  const [[handshake], [greeting], [server]] = await Promise.all([
    once(client, 'upgrade'),
    once(client, 'message'),
    once(upstream.sockets, 'connection'),
  ]);
  t.same([String(greeting), client.protocol, client.extensions], ['/chat?room=1 for ana', 'v2', 'permessage-deflate']);
  const data = randomBytes(2 ** 20);
  client.send(data);
  t.ok(data.equals((await once(client, 'message'))[0]));
  client.close(4001, 'bye');
  t.equal((await once(server, 'close'))[0], 4001);
  t.has(await gateway.decisions(), [
    { id: handshake.headers['custos-decision'], via: 'websocket', verdict: 'allow', principal: { sub: 'ana' } },
  ]);
});

t.test('it needs the route, the identity and the policy', async (t) => {
  const upstream = await echoServer(t);
  const gateway = await gatewayOf(t, {
    upstream,
    routes: [{ path: '/plain' }, { path: '/private', websocket: true, auth: 'required' }, { websocket: true }],
  });
  upstream.server.on('connection', () => t.fail('the upstream was reached'));
  for (const [path, status] of [
    ['/plain', 403],
    ['/private', 401],
    ['/admin', 403],
  ]) {
    t.match((await failure(() => once(new WebSocket(gateway.url + path), 'open'))).message, String(status));
  }
  t.same(
    (await gateway.decisions()).map(({ reason }) => reason),
    ['no-websocket', 'no-credentials', 'policy'],
  );
});

t.test('what follows a handshake that the upstream refused is never passed on', async (t) => {
  const gateway = await gatewayOf(t, { route: { websocket: true } });
  const handshake = 'GET /chat HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n';
  const reply = await sendRaw(gateway.url, `${handshake}GET /admin HTTP/1.1\r\nHost: a\r\n\r\n`);
  t.same([reply.match(/HTTP\/1.1 \d+/g), gateway.upstream.seen.map(({ url }) => url)], [['HTTP/1.1 200'], ['/chat']]);
});

t.test('over TLS on both sides, and cut when the drain is over', needs('openssl'), async (t) => {
  const ca = authority(t);
  const { url } = await echoServer(t, ca.issue('/CN=api'));
  const routes = [
    { path: '/unknown', websocket: true, upstream: url },
    { websocket: true, upstream: { url, ca: ca.file } },
  ];
  const gateway = await gatewayOf(t, { gateway: { tls: ca.issue('/CN=gateway').files }, routes });
  t.match((await failure(() => once(new WebSocket(`${gateway.url}/unknown`, { ca: ca.ca }), 'open'))).message, '502');
  const client = new WebSocket(`${gateway.url}/chat`, { ca: ca.ca });
  t.match(String((await once(client, 'message'))[0]), '/chat');
  await t.resolves(Promise.all([once(client, 'close'), gateway.close()]));
});
