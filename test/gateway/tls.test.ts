import { createHash, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { authority } from '../support/certificates.js';
import { gatewayOf } from '../support/gateway.js';
import { begin, startUpstream } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { failure } from '../support/scratch.js';

t.test(
  "an HTTPS upstream is trusted only with its CA, and for its own name rather than the client's Host",
  needs('openssl'),
  async (t) => {
    const ca = authority(t);
    const named = await startUpstream(t, undefined, ca.issue('/CN=api', 'DNS:api.internal'));
    const routes = [
      { path: '/unknown', upstream: { url: named.url, serverName: 'api.internal' } },
      { path: '/misnamed', upstream: { url: named.url, ca: ca.file } },
      { path: '/named', upstream: { url: named.url, ca: ca.file, serverName: 'api.internal' } },
      {
        path: '/by-address',
        upstream: { url: (await startUpstream(t, undefined, ca.issue('/CN=ip'))).url, ca: ca.file },
      },
    ];
    const gateway = await gatewayOf(t, { routes });
    for (const path of ['/unknown', '/misnamed'])
      t.match(
        await gateway.send(path, { headers: { host: 'api.internal' } }),
        { status: 502, text: /upstream-tls/ },
        path,
      );
    t.same(named.seen, []);
    for (const path of ['/named', '/by-address'])
      t.equal((await gateway.send(path, { headers: { host: 'shop.example' } })).status, 200, path);
  },
);

t.test('the gateway shows its own certificate to an upstream that asks', needs('openssl'), async (t) => {
  const ca = authority(t);
  const handle = (request, response) => response.end(request.socket.getPeerCertificate().subject.CN);
  const { url } = await startUpstream(t, handle, { ...ca.issue('/CN=api'), ca: ca.ca, requestCert: true });
  const gateway = await gatewayOf(t, {
    routes: [
      { path: '/with', upstream: { url, ca: ca.file, ...ca.issue('/CN=gateway').files } },
      { upstream: { url, ca: ca.file } },
    ],
  });
  t.same([(await gateway.send('/with')).text, (await gateway.send('/without')).status], ['gateway', 502]);
});

t.test('a client certificate names the principal', needs('openssl'), async (t) => {
  const ca = authority(t);
  const gateway = await gatewayOf(t, {
    route: { auth: 'required' },
    gateway: { tls: { ...ca.issue('/CN=gateway').files, clientCa: ca.file } },
  });
  const as = async ({ cert, key }, headers = {}) =>
    gateway.decision(await gateway.send('/', { ca: ca.ca, cert, key, headers }));
  const workload = ca.issue('/CN=ignored', 'URI:spiffe://prod.example/ns/shop/sa/billing');
  const digest = createHash('sha256').update(new X509Certificate(workload.cert).raw).digest();
  t.has(await as(workload), {
    verdict: 'allow',
    principal: { iss: 'spiffe://prod.example', sub: 'spiffe://prod.example/ns/shop/sa/billing' },
    certificate: digest.toString('hex'),
  });
  t.has(await as(ca.issue('/O=Shop/CN=billing')), { principal: { iss: 'x509:CN=Test CA', sub: 'CN=billing,O=Shop' } });
  t.match(await as(authority(t).issue('/CN=billing')), { status: 401, reason: /not trusted/, principal: undefined });
  t.has(await as({}), { status: 401, reason: 'no-credentials' });
  const bound = await bearer({ cnf: { 'x5t#S256': digest.toString('base64url') } });
  t.has(
    [await as(workload, bound), await as(ca.issue('/CN=thief'), bound)],
    [{ principal: { sub: 'ana' } }, { status: 401 }],
  );
});

t.test('requireClientCert ends the handshake of a client without one', needs('openssl'), async (t) => {
  const ca = authority(t);
  const gateway = await gatewayOf(t, {
    gateway: { tls: { ...ca.issue('/CN=gateway').files, clientCa: ca.file, requireClientCert: true } },
  });
  t.match(await failure(() => gateway.send('/', { ca: ca.ca })), { code: /SSL|ECONNRESET/ });
  t.equal((await gateway.send('/', { ca: ca.ca, ...ca.issue('/CN=client') })).status, 200);
});

t.test('HTTP/2 from clients', needs('openssl'), async (t) => {
  const ca = authority(t);
  const gateway = await gatewayOf(t, {
    gateway: { tls: { ...ca.issue('/CN=gateway').files, clientCa: ca.file } },
    async handle(request, response) {
      if (request.url === '/hang') return;
      const body = await text(request);
      response
        .writeHead(request.url === '/empty' ? 204 : 200, {
          'set-cookie': ['a=1', 'b=2'],
          'keep-alive': 'timeout=5',
          'x-content-type-options': ['nosniff', 'nosniff'],
        })
        .end(body);
    },
  });
  const session = connect(gateway.url, { ca: ca.ca, ...ca.issue('/CN=client') });
  t.teardown(() => session.destroy());
  const call = async (headers, body?) => {
    const stream = session.request({ ':authority': 'shop.example', ...headers }, { endStream: body === undefined });
    if (body !== undefined) stream.end(body);
    const [reply] = await once(stream, 'response');
    return {
      status: reply[':status'],
      cookies: reply['set-cookie'],
      id: reply['custos-decision'],
      body: await text(stream),
    };
  };
  const big = 'é'.repeat(500_000);
  const posted = await call({ ':method': 'POST', ':path': '/echo', cookie: ['a=1', 'b=2'] }, big);
  t.same([posted.status, posted.cookies, posted.body === big], [200, ['a=1', 'b=2'], true]);
  t.has(gateway.upstream.seen[0].headers, {
    host: 'shop.example',
    cookie: 'a=1; b=2',
    'x-forwarded-proto': 'https',
    'custos-subject': 'CN=client',
  });
  t.equal((await call({ ':path': '/empty' })).status, 204);
  for (const [headers, status] of [
    [{ ':path': '/admin' }, 403],
    [{ ':path': '/a/../admin' }, 400],
    [{ ':path': '/', ':method': 'BREW' }, 405],
    [{ ':path': '/', big: 'x'.repeat(40_000) }, 431],
    [{ ':method': 'CONNECT' }, 405],
  ]) {
    const reply = await call(headers);
    t.has([reply.status, await gateway.decision(reply)], [status, { status }]);
  }
  const hanging = session.request({ ':path': '/hang' }).on('error', () => {});
  const [, response] = await once(gateway.upstream.server, 'request');
  hanging.close(8);
  await t.resolves(once(response, 'close'), 'a reset stream cancels the upstream request');
});

t.test('a renewed certificate is served after a reload', needs('openssl'), async (t) => {
  const ca = authority(t);
  const [old, renewed] = [ca.issue('/CN=old'), ca.issue('/CN=new')];
  const gateway = await gatewayOf(t, { gateway: { tls: old.files, watch: false } });
  const served = async () =>
    (await once(begin(gateway.url, '/', { ca: ca.ca }).end(), 'response'))[0].resume().socket.getPeerCertificate()
      .subject.CN;
  copyFileSync(renewed.files.cert, old.files.cert);
  t.same([await gateway.reload(), await served()], [false, 'old'], 'not while the key is still the old one');
  copyFileSync(renewed.files.key, old.files.key);
  t.same([await gateway.reload(), await served()], [true, 'new']);
});

t.test("a connection's TLS secrets are kept only on a route that authorizes it", needs('openssl'), async (t) => {
  const ca = authority(t);
  const capture = [{ tier: 'targeted' }];
  const gateway = await gatewayOf(t, {
    gateway: { tls: ca.issue('/CN=gateway').files },
    routes: [{ path: '/kept', capture, evidence: { tlsSecrets: true } }, { capture }],
  });
  const lines = [];
  const request = begin(gateway.url, '/kept', { ca: ca.ca }).on('socket', (socket) =>
    socket.on('keylog', (line) => lines.push(String(line).trim())),
  );
  await text((await once(request.end(), 'response'))[0]);
  await gateway.send('/other', { ca: ca.ca });
  await gateway.close();
  const [kept, other] = await gateway.evidence();
  t.ok(lines.length >= 4);
  t.same([kept.tlsSecrets.sort(), other.tlsSecrets], [lines.sort(), undefined]);
});
