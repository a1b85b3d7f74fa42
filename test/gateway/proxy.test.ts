import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { gatewayOf } from '../support/gateway.js';
import { begin, sendRaw, startUpstream } from '../support/http.js';
import { freePort } from '../support/programs.js';
import { failure } from '../support/scratch.js';

t.test('a record is in the file before the upstream sees its request', async (t) => {
  const gateway = await gatewayOf(t, {
    handle: (request, response) =>
      response.end(
        String(readFileSync(gateway.log.first, 'utf8').includes(`"id":"${request.headers['custos-decision']}"`)),
      ),
  });
  const replies = await Promise.all(Array.from({ length: 30 }, (_, n) => gateway.send(`/${n}?password=hunter2`)));
  t.same(new Set(replies.map((reply) => reply.text)), new Set(['true']));
  t.match(await gateway.decision(replies[7]), {
    action: 'GET',
    resource: /^\/7$/,
    host: '127.0.0.1',
    verdict: 'allow',
    tier: 'routine',
    source: '127.0.0.1',
    policy: /^[0-9a-f]{64}$/,
    trace: /^[0-9a-f]{32}$/,
  });
  t.notMatch(readFileSync(gateway.log.first, 'utf8'), 'hunter2');
});

t.test("an upstream's 503 is one hit, one record, and relayed", async (t) => {
  const gateway = await gatewayOf(t, {
    handle: (_, response) => response.writeHead(503, { 'retry-after': '1' }).end('busy'),
  });
  t.match(await gateway.send(), { status: 503, text: 'busy', headers: { 'retry-after': '1' } });
  t.same([gateway.upstream.seen.length, (await gateway.decisions()).length], [1, 1]);
});

t.test('request bodies arrive byte for byte', async (t) => {
  const gateway = await gatewayOf(t);
  for (const [method, type, given] of [
    ['POST', 'application/json', '{ "n": 9007199254740993 }'],
    ['POST', 'application/json', '{ not json'],
    ['POST', 'application/json', ''],
    ['PUT', 'text/plain', Buffer.of(0x63, 0xe9)],
    ['POST', 'text/plain; charset=utf-8', 'x'.repeat(2 * 2 ** 20)],
    ['POST', 'no such type', randomBytes(100_000)],
    ['GET', 'application/json', '{"query":1}'],
    ['DELETE', 'application/json', '{}'],
    ['PROPFIND', 'text/xml', '<a/>'],
  ]) {
    const body = Buffer.from(given);
    for (const framing of [{ 'content-length': body.length }, { 'transfer-encoding': 'chunked' }]) {
      const reply = await gateway.send('/', { method, body, headers: { 'content-type': type, ...framing } });
      const seen = gateway.upstream.seen.at(-1);
      t.same(
        [reply.status, seen.method, seen.headers['content-type'], seen.body.equals(body)],
        [200, method, type, true],
        `${method} ${type} ${Object.keys(framing)}`,
      );
    }
  }
});

t.test("a reply's headers, bytes and trailers are kept", async (t) => {
  const body = gzipSync('hello');
  const name = Buffer.from('attachment; filename="é.txt"').toString('latin1');
  const gateway = await gatewayOf(t, {
    handle(request, response) {
      const headers = {
        'set-cookie': ['a=1', 'b=2; Expires=Wed, 21 Oct 2026 07:28:00 GMT', 'c=3'],
        'content-encoding': 'gzip',
        'content-disposition': name,
        location: '/next',
        connection: 'x-hop',
        'x-hop': '1',
        'custos-decision': 'forged',
      };
      response.writeHead(302, request.url === '/sized' ? { ...headers, 'content-length': body.length } : headers);
      response.addTrailers({ 'x-sum': '7' });
      response.end(body);
    },
  });
  for (const path of ['/sized', '/chunked']) {
    const reply = await gateway.send(path);
    t.equal(reply.rawHeaders.filter((each) => each === 'set-cookie').length, 3);
    t.match(reply, {
      status: 302,
      id: /^gateway-\d+$/,
      headers: { location: '/next', 'x-hop': undefined, 'content-type': undefined },
    });
    t.same(
      [reply.bytes, reply.headers['content-disposition'], reply.trailers],
      [body, name, path === '/sized' ? {} : { 'x-sum': '7' }],
    );
  }
  t.match(await gateway.send('/sized', { method: 'HEAD' }), {
    status: 302,
    text: /^$/,
    headers: { 'content-length': String(body.length) },
  });
});

t.test('Expect: 100-continue uploads once allowed, and is never invited when denied', async (t) => {
  const gateway = await gatewayOf(t);
  for (const [path, status, invited] of [
    ['/up', 200, true],
    ['/admin', 403, false],
  ]) {
    const request = begin(gateway.url, path, {
      method: 'PUT',
      headers: { expect: '100-continue', 'content-length': 4 },
    });
    let continued = false;
    request.on('continue', () => {
      continued = true;
      request.end('data');
    });
    const [response] = await once(request, 'response');
    t.same([response.statusCode, continued], [status, invited]);
    request.destroy();
  }
  t.same(
    gateway.upstream.seen.map(({ body }) => String(body)),
    ['data'],
  );
});

t.test('an event stream is unbuffered, and stays open through a silence longer than the time limit', async (t) => {
  let stream;
  const gateway = await gatewayOf(t, {
    route: { timeout: '500ms' },
    handle(request, response) {
      if (request.url !== '/events') return;
      stream = response.writeHead(200, { 'content-type': 'text/event-stream; charset=utf-8' });
      stream.flushHeaders();
    },
  });
  const [response] = await once(begin(gateway.url, '/events').end(), 'response');
  // Two requests that time out in turn show that the limit has passed.
  for (const _ of [1, 2]) t.match(await gateway.send('/slow'), { status: 504, text: /upstream-timeout/ });
  stream.write('data: 1\n\n');
  t.equal(String((await once(response, 'data'))[0]), 'data: 1\n\n');
  response.destroy();
  await once(stream, 'close');
});

t.test('a client that leaves cancels the upstream request', async (t) => {
  const gateway = await gatewayOf(t, { handle: () => {} });
  const request = begin(gateway.url, '/')
    .on('error', () => {})
    .end();
  const [, upstreamResponse] = await once(gateway.upstream.server, 'request');
  request.destroy();
  await t.resolves(once(upstreamResponse, 'close'));
});

t.test('a client that does not read holds the upstream back', async (t) => {
  const chunk = Buffer.alloc(2 ** 20);
  let sent = 0;
  const gateway = await gatewayOf(t, {
    async handle(_, response) {
      for (; sent < 256; sent++) if (!response.write(chunk)) await once(response, 'drain');
      response.end();
    },
  });
  const [response] = await once(begin(gateway.url, '/').end(), 'response');
  for (let before = -1; before !== sent; await delay(200)) before = sent;
  t.ok(sent < 64, `${sent} of 256 MiB were taken`);
  let size = 0;
  for await (const part of response) size += part.length;
  t.equal(size, 256 * 2 ** 20);
});

t.test('each way in which an upstream fails has its cause', async (t) => {
  const raw = async (reply) => {
    const server = createServer((socket) => socket.on('error', () => {}).once('data', () => socket.end(reply))).listen(
      0,
      '127.0.0.1',
    );
    await once(server, 'listening');
    t.teardown(() => server.close());
    return `http://127.0.0.1:${server.address().port}`;
  };
  const routes = [
    { path: '/upstream-refused', upstream: `http://127.0.0.1:${await freePort()}` },
    { path: '/upstream-closed', upstream: await raw('') },
    { path: '/upstream-invalid', upstream: await raw('SSH-2.0-OpenSSH\r\n') },
    { path: '/cut', upstream: await raw('HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n') },
  ];
  const gateway = await gatewayOf(t, { routes });
  for (const { path } of routes.slice(0, 3)) {
    const reply = await gateway.send(path, { method: 'POST', body: 'x' });
    t.match([reply.status, reply.json()], [502, { error: path.slice(1), decision: reply.id }]);
  }
  t.match(await failure(() => gateway.send('/cut')), { code: 'ECONNRESET' }, 'a cut reply does not pass for whole');
});

t.test('an upload that stalls gets 408, and an early answer reaches a client that is still sending', async (t) => {
  const gateway = await gatewayOf(t, {
    routes: [{ path: '/stall', timeout: '500ms' }, {}],
    handle: (request, response) =>
      request.url === '/early' ? response.writeHead(413).end('too big') : request.resume(),
  });
  for (const [path, status] of [
    ['/stall', 408],
    ['/early', 413],
  ]) {
    const request = begin(gateway.url, path, { method: 'POST', headers: { 'content-length': 1e6 } }).on(
      'error',
      () => {},
    );
    request.write('start');
    t.equal((await once(request, 'response'))[0].statusCode, status);
    request.destroy();
  }
});

t.test('routes match on host and method, and rewrite a prefix', async (t) => {
  const other = await startUpstream(t);
  const gateway = await gatewayOf(t, {
    routes: [
      { host: '*.api.example', path: '/v1/*', rewrite: '/internal/', upstream: other.url, preserveHost: false },
      { path: '/strip/*', rewrite: '/', method: 'get' },
      { path: '/plain/*' },
    ],
  });
  const host = 'EU.api.example.:8443';
  const reply = await gateway.send('/v1/a%20b/?q=%zz&q=2', { headers: { host } });
  t.match(other.seen, [
    { url: '/internal/a%20b/?q=%zz&q=2', headers: { host: `127.0.0.1:${other.port}`, 'x-forwarded-host': host } },
  ]);
  t.has(await gateway.decision(reply), { resource: '/v1/a b/', host: 'eu.api.example' });
  for (const path of ['/strip', '/strip/', '/strip/x']) await gateway.send(path);
  await gateway.send('/plain/..hidden/{a}', { headers: { host: 'shop.example' } });
  t.same(
    gateway.upstream.seen.map(({ url }) => url),
    ['/', '/', '/x', '/plain/..hidden/{a}'],
  );
  t.equal(gateway.upstream.seen[3].headers.host, 'shop.example');
  for (const missed of [
    await gateway.send('/v1/a'),
    await gateway.send('/strip/x', { method: 'PUT' }),
    await gateway.send('/stripe'),
  ]) {
    t.has([missed.status, await gateway.decision(missed)], [404, { verdict: 'deny', reason: 'no-route' }]);
  }
});

t.test('an offer of h2c is served as an ordinary request, with its body', async (t) => {
  const gateway = await gatewayOf(t);
  const reply = await gateway.send('/', {
    method: 'POST',
    body: 'data',
    headers: { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AA' },
  });
  t.match(
    [reply.status, String(gateway.upstream.seen[0].body), gateway.upstream.seen[0].headers],
    [200, 'data', { upgrade: undefined }],
  );
});

t.test('pipelined requests are each decided, and a dropped pipeline leaves none under way', async (t) => {
  const gateway = await gatewayOf(t, {
    gateway: { drain: '1h' },
    handle: (request, response) => request.url === '/hang' || response.end('ok'),
  });
  const get = (path, more = '') => `GET ${path} HTTP/1.1\r\nHost: a\r\n${more}\r\n`;
  const replies = await sendRaw(gateway.url, get('/a') + get('/admin') + get('/b', 'Connection: close\r\n'));
  t.same(replies.match(/HTTP\/1.1 \d+/g), ['HTTP/1.1 200', 'HTTP/1.1 403', 'HTTP/1.1 200']);
  const socket = connect(Number(new URL(gateway.url).port), '127.0.0.1');
  socket.write(get('/hang') + get('/hang') + get('/admin'));
  await once(gateway.upstream.server, 'request');
  socket.destroy();
  await t.resolves(gateway.close());
});

t.test('closing lets a request under way finish, refuses new ones, and signs the log', async (t) => {
  const gateway = await gatewayOf(t, { gateway: { drain: '1h', admin: 0 }, handle: () => {} });
  const answered = once(begin(gateway.url, '/').end(), 'response');
  const [, response] = await once(gateway.upstream.server, 'request');
  const closed = gateway.close();
  t.match(await failure(() => gateway.send()), { code: 'ECONNREFUSED' });
  t.equal((await fetch(`${gateway.urls.admin}/readyz`)).status, 503);
  response.end('late');
  t.equal(await text((await answered)[0]), 'late');
  await closed;
  t.match(await gateway.log.verify(), { ok: true, uncovered: 0 });
});

t.test('a 304 that states a length, and a status above 599, are relayed', async (t) => {
  const gateway = await gatewayOf(t, {
    handle: (request, response) =>
      response.writeHead(Number(request.url.slice(1)), { 'content-length': request.url === '/304' ? 50 : 0 }).end(),
  });
  for (const status of [304, 999, 304, 204]) t.equal((await gateway.send(`/${status}`)).status, status);
});

t.test('an answer that comes before the upload is read, with a close, is not lost', async (t) => {
  const gateway = await gatewayOf(t, {
    handle: (request, response) =>
      response.writeHead(413, { connection: 'close', 'content-length': 0 }).end(() => request.socket.destroy()),
  });
  const statuses = [];
  for (let n = 0; n < 20; n++) {
    const request = begin(gateway.url, '/', { method: 'POST', headers: { connection: 'keep-alive' } }).on(
      'error',
      () => {},
    );
    statuses.push((await once(request.end(Buffer.alloc(4 * 2 ** 20)), 'response'))[0].statusCode);
    request.destroy();
  }
  t.same(new Set(statuses), new Set([413]));
});
