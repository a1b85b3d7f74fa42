import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import t from 'tap';
import { gatewayOf } from '../support/gateway.js';
import { sendRaw } from '../support/http.js';
import { bearer } from '../support/issuer.js';

const request = (line, headers = 'Host: a\r\n') => `${line} HTTP/1.1\r\n${headers}Connection: close\r\n\r\n`;
const statusOf = (reply) => Number(reply.split(' ')[1]);

const AMBIGUOUS = [
  '/%zz',
  '/%',
  '//',
  '/a//b',
  '/public/../admin',
  '/public/%2e%2e/admin',
  '/public/.%2E/admin',
  '/public/..;/admin',
  '/./admin',
  '/public/..',
  '/public/..%20/admin',
  '/;x/admin',
  '/admin%2fx',
  '/public%5c..%5cadmin',
  '/public\\admin',
  '/public/%252e%252e/admin',
  '/a%00',
  '/a%0d%0a',
  '/%c0%ae%c0%ae/admin',
  '/a%e2%80%a8',
  '/a#b',
  'http://ana:hunter2@other.example/admin',
  '*',
];

t.test('what cannot be read one way gets a 4xx and a record, and goes nowhere', async (t) => {
  const gateway = await gatewayOf(t, { route: { mode: 'observe' } });
  const cases = [
    ...AMBIGUOUS.map((path) => [request(`OPTIONS ${path}`), 400]),
    [request(`GET /${'a'.repeat(9000)}`), 414],
    [request('GET /big', `Host: a\r\nCookie: ${'hunter2'.repeat(40_000)}\r\n`), 431],
    [request('GET /', ''), 400],
    [request('GET /', 'Host: a\r\nHost: b\r\n'), 400],
    [request('GET /', 'Host: a/b\r\n'), 400],
    [request('GET /', 'Host: a\r\nAuthorization: Basic a\r\nAuthorization: Bearer b\r\n'), 400],
    [request('GET /', 'Host: a\r\nBad Name: 1\r\n'), 400],
    [request('POST /', 'Host: a\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n'), 400],
    [request('POST /', 'Host: a\r\nTransfer-Encoding: gzip, chunked\r\n'), 400],
    [request('POST /', 'Host: a\r\nExpect: miracles\r\n'), 417],
    [request('CONNECT other.example:443'), 405],
    ['\x16\x03\x01\x02\x00\x01', 400],
  ];
  for (const [bytes, status] of cases) {
    const reply = await sendRaw(gateway.url, bytes);
    const record = await gateway.decision({ id: /custos-decision: (\S+)/.exec(reply)?.[1] });
    t.match(
      [statusOf(reply), record],
      [status, { verdict: 'deny', reason: /^malformed: /, status, source: '127.0.0.1' }],
      JSON.stringify(bytes.slice(0, 60)),
    );
  }
  t.same([gateway.upstream.seen, (await gateway.decisions()).length], [[], cases.length]);
  t.notMatch(readFileSync(gateway.log.first, 'utf8'), 'hunter2');
});

t.test('a route can opt in to encoded slashes, which still cannot climb', async (t) => {
  const gateway = await gatewayOf(t, { routes: [{ path: '/repos/*', encodedSlashes: true }, {}] });
  const reply = await gateway.send('/repos/group%2fname/tags');
  t.same(
    [gateway.upstream.seen[0].url, (await gateway.decision(reply)).resource],
    ['/repos/group%2fname/tags', '/repos/group%2Fname/tags'],
  );
  for (const path of ['/repos/..%2fadmin', '/repos/a%2f..%2f..%2fadmin', '/other/a%2fb'])
    t.equal((await gateway.send(path)).status, 400, path);
});

t.test('a second reading of a request must be allowed too', async (t) => {
  const policy = `permit (principal, action, resource);
    forbid (principal, action, resource == Path::"/a/secret");
    forbid (principal, action == Action::"DELETE", resource);`;
  const gateway = await gatewayOf(t, {
    files: { 'policy.cedar': policy },
    routes: [{ path: '/private/*', auth: 'required' }, {}],
  });
  const statuses = async (...paths) =>
    (await Promise.all(paths.map((path) => gateway.send(path)))).map(({ status }) => status);
  t.same(
    await statuses('/a/%73ecret', '/a;x=1/secret', '/a/secret;x', '/private;x/a', '/a;jsessionid=1/open'),
    [403, 403, 403, 400, 200],
  );
  const override = (method) => gateway.send('/a', { method: 'POST', headers: { 'x-http-method-override': method } });
  t.same([(await override('delete')).status, (await override('PUT')).status], [403, 200]);
});

t.test('the path that is judged is the path that is forwarded, however the upstream reads it', async (t) => {
  const gateway = await gatewayOf(t);
  const pieces = [
    '/',
    '/',
    '/',
    'admin',
    'public',
    'a',
    '.',
    '..',
    '%2e',
    '%2E',
    '%2f',
    '%5c',
    '\\',
    ';',
    '%3b',
    '%25',
    '%',
    '%61dmin',
    '%20',
    '%3f',
    '%23',
    '%c3%a9',
    '\xc3\xa9',
    '\xe9',
    '+',
    '~',
    '%7e',
    '{',
    '"',
    '%00',
    '?',
    '2e',
    '@',
    ':',
  ];
  const paths = fc.array(fc.constantFrom(...pieces), { maxLength: 7 }).map((parts) => `/${parts.join('')}`);
  const forwarded = [];
  const property = fc.asyncProperty(paths, async (path) => {
    const before = gateway.upstream.seen.length;
    const status = statusOf(await sendRaw(gateway.url, request(`GET ${path}`)));
    if (status !== 200) return [400, 403].includes(status) && gateway.upstream.seen.length === before;
    forwarded.push(gateway.upstream.seen.at(-1));
    return true;
  });
  await fc.assert(property, { seed: 3986, numRuns: 1500 });
  t.ok(forwarded.length > 200, `${forwarded.length} were forwarded`);
  const judged = new Map((await gateway.decisions()).map(({ id, resource }) => [id, resource]));
  const disagreements = forwarded.filter(({ url, headers }) => {
    const plain = decodeURIComponent(url.split('?')[0]);
    const resolved = decodeURIComponent(new URL(url, 'http://upstream').pathname);
    const servlet = new URL(encodeURI(plain.replace(/;[^/]*/g, '')).replace(/\/+/g, '/'), 'http://upstream').pathname;
    return plain !== judged.get(headers['custos-decision']) || resolved !== plain || servlet.startsWith('/admin');
  });
  t.same(disagreements, []);
});

t.test("a client's word about itself is stripped, and a trusted proxy's is taken", async (t) => {
  const headers = {
    'x-forwarded-for': '203.0.113.9, 198.51.100.7, 192.0.2.1',
    'x-forwarded-proto': 'https',
    x_forwarded_for: '1',
    forwarded: 'for=1',
    'x-risk': '70',
    'custos-subject': 'root',
    custos_roles: 'admin',
    'x-original-url': '/admin',
  };
  const strict = await gatewayOf(t, { gateway: { riskHeader: 'X-Risk' } });
  t.match(await strict.decision(await strict.send('/', { headers })), {
    source: '127.0.0.1',
    risk: undefined,
    principal: undefined,
  });
  const { host: _, connection: __, traceparent: ___, ...seen } = strict.upstream.seen[0].headers;
  t.same(Object.keys(seen).sort(), ['custos-decision', 'x-forwarded-for', 'x-forwarded-host', 'x-forwarded-proto']);
  t.has(seen, { 'x-forwarded-for': '127.0.0.1', 'x-forwarded-proto': 'http' });

  const behind = await gatewayOf(t, {
    gateway: { riskHeader: 'X-Risk', trustedProxies: ['127.0.0.1', '192.0.2.0/24'] },
  });
  t.has(await behind.decision(await behind.send('/', { headers })), { source: '198.51.100.7', risk: 70 });
  t.match(behind.upstream.seen[0].headers, {
    'x-forwarded-for': /192.0.2.1, 127.0.0.1$/,
    'x-forwarded-proto': 'https',
    'custos-subject': undefined,
    x_forwarded_for: undefined,
  });
});

t.test('a client cannot use Connection to remove what Custos adds', async (t) => {
  const gateway = await gatewayOf(t);
  await gateway.send('/', {
    headers: { ...(await bearer()), connection: 'close, custos-subject, x-forwarded-for, host' },
  });
  t.has(gateway.upstream.seen[0].headers, { 'custos-subject': 'ana', 'x-forwarded-for': '127.0.0.1' });
});

t.test('a deny tells the client nothing of the policy, and the record everything', async (t) => {
  const policy =
    'permit (principal, action, resource); @id("level") forbid (principal, action, resource) when { context.claims.level > 3 };';
  const gateway = await gatewayOf(t, { files: { 'policy.cedar': policy } });
  const reply = await gateway.send('/', { headers: await bearer({ level: 'high' }) });
  t.same([reply.status, reply.text.includes('level'), gateway.upstream.seen], [403, false, []]);
  t.match(await gateway.decision(reply), {
    verdict: 'deny',
    rules: ['level'],
    reason: /^policy-error: level: type error/,
  });
});

t.test('observe mode records a deny and lets it through, without an unverified identity', async (t) => {
  const gateway = await gatewayOf(t, {
    route: { mode: 'observe', auth: 'required', workload: 'shop', capture: [{ tier: 'targeted', contain: 'kill' }] },
  });
  const denied = await gateway.send('/admin', { headers: await bearer() });
  const expired = await gateway.send('/', { headers: await bearer({ exp: 1 }) });
  t.same([denied.status, expired.status], [200, 200]);
  t.match(await gateway.decisions(), [
    { verdict: 'deny', enforced: false, withheld: 'observe', contain: undefined },
    { verdict: 'deny', enforced: false, principal: undefined },
  ]);
  t.same([gateway.upstream.seen[1].headers['custos-subject'], gateway.jobs('capture')], [undefined, []]);
});

t.test('the largest request that is accepted can still be recorded', async (t) => {
  const gateway = await gatewayOf(t, { gateway: { maxHeaderBytes: '1MiB' } });
  const long = '€'.repeat(1024);
  const act = { sub: long, act: { sub: long } };
  const reply = await gateway.send(`/admin${'"'.repeat(8186)}`, {
    headers: await bearer({ sub: long, sid: long, device_id: long, act }),
  });
  t.match([reply.status, await gateway.decision(reply)], [403, { principal: { sub: long } }]);
});

t.test('a method override cannot change the route, and is seen by capture rules and the record', async (t) => {
  const routes = [
    { path: '/m/*', method: 'DELETE', auth: 'required' },
    { capture: [{ when: { method: 'DELETE' }, tier: 'targeted' }] },
  ];
  const gateway = await gatewayOf(t, { routes });
  const options = { method: 'POST', headers: { 'x-http-method-override': 'DELETE' } };
  t.equal((await gateway.send('/m/1', options)).status, 400);
  t.has(await gateway.decision(await gateway.send('/other', options)), {
    action: 'POST',
    override: 'DELETE',
    tier: 'targeted',
  });
});

t.test('a probe meets the capture rules of the route that it aims at', async (t) => {
  const gateway = await gatewayOf(t, { route: { capture: [{ when: { verdict: 'deny' }, tier: 'targeted' }] } });
  t.has(await gateway.decision(await gateway.send('/public/%2e%2e/admin', { headers: await bearer() })), {
    status: 400,
    tier: 'targeted',
    principal: { sub: 'ana' },
  });
});

t.test('a whole URL of the same host is its path, and a session id in a path is not recorded', async (t) => {
  const gateway = await gatewayOf(t);
  t.equal(statusOf(await sendRaw(gateway.url, request('GET http://a/x;jsessionid=hunter2;v=2/y'))), 200);
  t.match(
    [gateway.upstream.seen[0].url, (await gateway.decisions())[0].resource],
    [/^\/x;jsessionid=hunter2/, /^\/x;jsessionid=sha256:\w{64};v=2\/y$/],
  );
});
