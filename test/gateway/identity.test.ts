import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { SignJWT, UnsecuredJWT } from 'jose';
import t from 'tap';
import { readJwks } from '../../core/tokens/jwks.js';
import { continueTrace } from '../../gateway/request/trace.js';
import { gatewayOf } from '../support/gateway.js';
import { sendRaw, startUpstream } from '../support/http.js';
import { bearer, IDENTITY, ISSUER, KEY, signingKey } from '../support/issuer.js';
import { needsVectors, VECTORS } from '../support/needs.js';
import { failure, scratch, until } from '../support/scratch.js';

const seconds = (offset) => Math.floor(Date.now() / 1000) + offset;
const statusWith = async (gateway, headers) => (await gateway.send('/', { headers: await headers })).status;

t.test('a token with any one thing wrong gets 401, even where credentials are optional', async (t) => {
  const gateway = await gatewayOf(t);
  const claims = { iss: ISSUER, aud: 'shop', sub: 'ana', exp: seconds(60) };
  const good = await KEY.sign();
  const deep = (depth) => (depth === 0 ? undefined : { sub: 'a', act: deep(depth - 1) });
  const tokens = [
    [await KEY.sign({ exp: seconds(-1) }), /expired/],
    [await KEY.sign({ exp: undefined }), /"exp" claim is missing/],
    [await KEY.sign({ nbf: seconds(300) }), /"nbf"/],
    [await KEY.sign({ aud: 'other' }), /"aud"/],
    [await KEY.sign({ iss: `${ISSUER}/` }), /issuer is not configured/],
    [await KEY.sign({ sub: undefined }), /"sub"/],
    [await KEY.sign({ sub: 'a\r\nb' }), /"sub"/],
    [await KEY.sign({ sub: '\ud800' }), /"sub"/],
    [await KEY.sign({ roles: [{ admin: true }] }), /"roles"/],
    [await KEY.sign({ act: deep(9) }), /"act"/],
    [await KEY.sign({ cnf: { 'x5t#S256': 'abc' } }), /another client certificate/],
    [await KEY.sign({}, { kid: 'unknown' }), /no such key/],
    [await signingKey().sign(), /signature is wrong/],
    [good.replace(/\..*\./, `.${(await KEY.sign({ sub: 'root' })).split('.')[1]}.`), /signature is wrong/],
    [new UnsecuredJWT(claims).encode(), /not allowed|not a signed/],
    [
      await new SignJWT(claims)
        .setProtectedHeader({ alg: 'HS256', kid: 'k1' })
        .sign(Buffer.from(JSON.stringify(KEY.jwk))),
      /algorithm/,
    ],
    ['opaque-token', /not a signed JWT/],
  ];
  for (const [token, reason] of tokens) {
    const reply = await gateway.send('/', { headers: { authorization: `Bearer ${token}` } });
    t.match(
      [reply.status, reply.headers['www-authenticate'], await gateway.decision(reply)],
      [401, 'invalid_token', { reason, principal: undefined }],
      String(reason),
    );
  }
  t.same(gateway.upstream.seen, []);
  const log = readFileSync(gateway.log.first, 'utf8');
  t.same(
    tokens.filter(([token]) => log.includes(token)),
    [],
  );
  t.equal(await statusWith(gateway, { authorization: `bearer ${good}` }), 200);
});

t.test('required, optional and none', async (t) => {
  const gateway = await gatewayOf(t, {
    routes: [{ path: '/required', auth: 'required' }, { path: '/none', auth: 'none' }, {}],
  });
  t.match(await gateway.send('/required'), { status: 401, headers: { 'www-authenticate': 'Bearer' } });
  t.equal(await statusWith(gateway, { authorization: 'Basic YTpi' }), 200);
  t.equal((await gateway.send('/none', { headers: { authorization: 'Bearer own' } })).status, 200);
  t.equal(gateway.upstream.seen.at(-1).headers.authorization, 'Bearer own');
});

t.test('the identity reaches the record and the upstream, from configurable claims', async (t) => {
  const claims = {
    roles: 'realm_access.roles',
    session: 'https://idp.example/session',
    device: 'cnf.device',
    risk: 'score',
  };
  const gateway = await gatewayOf(t, { identity: { issuers: [{ ...IDENTITY.issuers[0], claims }] } });
  const token = await KEY.sign({
    sub: 'José, 1',
    realm_access: { roles: ['a', 'b,c'] },
    [claims.session]: 's1',
    cnf: { device: 'd1' },
    score: 41.2,
    act: { sub: 'api', act: { iss: 'other', sub: 'job' } },
  });
  const reply = await gateway.send(`/reset/${token}`, { headers: { authorization: `Bearer ${token}` } });
  const hash = createHash('sha256').update(token).digest('hex');
  const actors = [
    { iss: ISSUER, sub: 'api' },
    { iss: 'other', sub: 'job' },
  ];
  t.has(await gateway.decision(reply), {
    principal: { iss: ISSUER, sub: 'José, 1' },
    session: 's1',
    device: 'd1',
    risk: 42,
    actors,
    token: hash,
    resource: `/reset/sha256:${hash}`,
  });
  t.has(gateway.upstream.seen[0].headers, {
    'custos-subject': 'Jos%C3%A9%2C%201',
    'custos-issuer': ISSUER,
    'custos-roles': 'a,b%2Cc',
    'custos-actors': 'api,job',
    'custos-session': 's1',
    'custos-device': 'd1',
    'custos-risk': '42',
  });
});

t.test('a token may come in a cookie or another header, but not as two cookies', async (t) => {
  const gateway = await gatewayOf(t, {
    route: { auth: 'required' },
    identity: { ...IDENTITY, header: 'X-Token', cookie: 'session' },
  });
  const [ana, bo] = [await KEY.sign(), await KEY.sign({ sub: 'bo' })];
  const cases = [
    { 'x-token': ana },
    { cookie: `a=1; session=${ana}` },
    { cookie: `xsession=${ana}` },
    { cookie: `session=${ana}; session=${bo}` },
  ];
  t.same(await Promise.all(cases.map((headers) => statusWith(gateway, headers))), [200, 200, 401, 401]);
});

t.test('a remembered token still expires', async (t) => {
  const gateway = await gatewayOf(t);
  const headers = await bearer({ exp: seconds(600) });
  t.equal(await statusWith(gateway, headers), 200);
  const real = Date.now;
  t.intercept(Date, 'now', { value: () => real() + 601_000 });
  t.equal(await statusWith(gateway, headers), 401);
});

async function startIssuer(t) {
  const issuer = { keys: [], up: true };
  const server = await startUpstream(t, (request, response) => {
    if (!issuer.up) return response.writeHead(500).end();
    response.end(
      JSON.stringify(
        request.url === '/keys'
          ? { keys: issuer.keys.map(({ jwk }) => jwk) }
          : { issuer: server.url, jwks_uri: `${server.url}/keys` },
      ),
    );
  });
  return Object.assign(issuer, server, { newKey: (kid) => signingKey(kid, server.url) });
}

t.test("an issuer's keys are discovered, added without a restart, and outlive its outage and a reload", async (t) => {
  const issuer = await startIssuer(t);
  const [first, second] = [issuer.newKey('a'), issuer.newKey('b')];
  issuer.keys = [first];
  const gateway = await gatewayOf(t, {
    identity: { issuers: [{ issuer: issuer.url, audience: ['x', 'shop'] }, ...IDENTITY.issuers] },
  });
  t.equal(await statusWith(gateway, bearer({}, first)), 200);
  t.equal(await statusWith(gateway, bearer()), 200, 'beside a second issuer');
  t.equal(await statusWith(gateway, bearer({ iss: ISSUER }, first)), 401, "whose name the first one's key cannot use");
  issuer.keys = [first, second];
  t.equal(await statusWith(gateway, bearer({}, second)), 200);
  issuer.up = false;
  t.equal(await statusWith(gateway, bearer({}, issuer.newKey('c'))), 401);
  t.equal(await gateway.reload(), true);
  t.equal(await statusWith(gateway, bearer({ sub: 'new' }, first)), 200);
});

t.test('made-up key ids share one fetch', async (t) => {
  const issuer = await startIssuer(t);
  const key = issuer.newKey('a');
  issuer.keys = [key];
  const gateway = await gatewayOf(t, {
    identity: { issuers: [{ issuer: issuer.url, audience: 'shop', jwks: `${issuer.url}/keys` }] },
  });
  const tokens = await Promise.all(Array.from({ length: 50 }, (_, n) => key.sign({}, { kid: `x${n}` })));
  await Promise.all(tokens.map((token) => statusWith(gateway, { authorization: `Bearer ${token}` })));
  t.ok(issuer.seen.length <= 4, `${issuer.seen.length} fetches for 50 tokens`);
});

t.test('an issuer that was never reached gives 503, and a withdrawn key ends its remembered tokens', async (t) => {
  const issuer = await startIssuer(t);
  const key = issuer.newKey('a');
  Object.assign(issuer, { keys: [key], up: false });
  const gateway = await gatewayOf(t, {
    identity: { issuers: [{ issuer: issuer.url, audience: 'shop', refresh: '100ms' }] },
  });
  const headers = await bearer({}, key);
  t.equal(await statusWith(gateway, headers), 503);
  issuer.up = true;
  t.equal(await statusWith(gateway, headers), 200);
  issuer.keys = [];
  await t.resolves(until('the token to be refused', async () => (await statusWith(gateway, headers)) === 401));
});

t.test('a key set file that cannot work says why, and quotes no key', async (t) => {
  for (const [content, message] of [
    [{ keys: [{ kty: 'oct', k: 'hunter2' }] }, /keys\[0\] is a shared secret/],
    [{ keys: [KEY.jwk, { ...KEY.jwk, d: 'hunter2' }] }, /keys\[1\] is a private key/],
    [{ keys: [{ ...KEY.jwk, x: 'AA' }] }, /not a whole/],
    [[KEY.jwk], /not a key set/],
    ['{\n"keys": [hunter2]}', /:2: this is not valid JSON/],
  ]) {
    const error = await failure(() => readJwks(join(scratch(t, { 'jwks.json': content }), 'jwks.json')));
    t.match(error.message, message);
    t.notMatch(error.message, 'hunter2');
  }
});

t.test('a trace is continued with a new parent, or started without the old state', async (t) => {
  const gateway = await gatewayOf(t);
  const [id, parent] = ['4bf92f3577b34da6a3ce929d0e0e4736', '00f067aa0ba902b7'];
  t.has(
    await gateway.decision(
      await gateway.send('/', { headers: { traceparent: `00-${id}-${parent}-01`, tracestate: 'a=1' } }),
    ),
    { trace: id, traceFrom: 'client' },
  );
  const started = await gateway.decision(
    await gateway.send('/', { headers: { traceparent: 'junk', tracestate: 'a=1' } }),
  );
  t.match(
    gateway.upstream.seen.map(({ headers }) => headers),
    [
      { traceparent: new RegExp(`^00-${id}-(?!${parent})\\w{16}-01$`), tracestate: 'a=1' },
      { traceparent: started.trace, tracestate: undefined },
    ],
  );
  t.same([started.traceFrom, continueTrace(`00-${id.toUpperCase()}-${parent}-01`).fromClient], [undefined, false]);
});

t.test('the W3C trace context cases, over the wire', needsVectors('tracecontext'), async (t) => {
  const gateway = await gatewayOf(t);
  const cases = JSON.parse(readFileSync(join(VECTORS, 'tracecontext/cases.json'), 'utf8'));
  t.equal(cases.length, 41);
  for (const { name, headers, valid, traceId } of cases) {
    await sendRaw(
      gateway.url,
      `GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n${headers.map((pair) => `${pair.join(':')}\r\n`).join('')}\r\n`,
    );
    const forwarded = gateway.upstream.seen.pop().headers.traceparent.split('-')[1];
    if (valid) t.equal(forwarded, traceId, name);
    else t.notMatch(JSON.stringify(headers), forwarded, name);
  }
});
