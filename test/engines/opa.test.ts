import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { SignJWT } from 'jose';
import t from 'tap';
import { createBuiltins } from '../../engines/opa/builtins.js';
import { toInput } from '../../engines/opa/input.js';
import { toAnswer } from '../../engines/opa/result.js';
import { as, ask, engineOf } from '../support/engines.js';
import { needs } from '../support/needs.js';
import { startOpa } from '../support/programs.js';
import { failure, scratch } from '../support/scratch.js';

const rego = (t, rules, more = {}, files = {}) =>
  engineOf(
    t,
    { engine: 'opa', path: 'policy.rego', ...more },
    { 'policy.rego': `package envoy.authz\n${rules}\n`, ...files },
  );
const SECRET = 'a secret that is long enough for HS512, which wants sixty-four bytes';
const sign = (claims, alg = 'HS256', key = Buffer.from(SECRET), header = {}) =>
  new SignJWT(claims).setProtectedHeader({ alg, ...header }).sign(key);

t.test("the input is opa-envoy's", async (t) => {
  const question = ask('GET', '/orders/a b', {
    ...as('ana', ['x']),
    target: '/orders/a%20b?tag=x&tag=y',
    headers: { host: 'shop.example:81', accept: '*/*' },
    risk: 5,
  });
  t.has(toInput(question), {
    attributes: {
      source: { address: { socketAddress: { address: '192.0.2.7', portValue: 50312 } } },
      request: {
        http: {
          method: 'GET',
          host: 'shop.example:81',
          path: question.target,
          headers: { ':path': question.target, accept: '*/*' },
        },
      },
    },
    parsed_path: ['orders', 'a b'],
    parsed_query: { tag: ['x', 'y'] },
    custos: { principal: { sub: 'ana', roles: ['x'] }, risk: 5 },
  });
  t.same(
    ['/', '/a/', '/a%2Fb'].map((path) => toInput(ask('GET', path)).parsed_path),
    [[''], ['a', ''], ['a', 'b']],
  );
});

t.test('a header is read as UTF-8', async (t) => {
  t.equal(
    toInput(ask('GET', '/', { headers: { team: Buffer.from('Zürich').toString('latin1') } })).attributes.request.http
      .headers.team,
    'Zürich',
  );
});

t.test('only true, or an object that is allowed, allows', async (t) => {
  t.has(toAnswer({ allowed: true, headers: [{ A: ['1', '2'] }], tier: 'full' }), {
    allow: true,
    tier: 'full',
    edits: {
      headers: [
        ['a', '1'],
        ['a', '2'],
      ],
    },
  });
  t.equal(toAnswer(undefined).allow, false);
  const unusable = [
    { headers: { a: 'x\r\nb: y' } },
    { headers: { 'content-length': '0' } },
    { risk: 101 },
    { allowed: 'true' },
  ];
  for (const result of ['true', 1, null, [], {}, ...unusable.map((fields) => ({ allowed: true, ...fields }))]) {
    t.match(toAnswer(result), { allow: false, error: /result/ }, JSON.stringify(result));
  }
});

t.test(
  'a policy in the style of opa-envoy, with old syntax and its own token check, runs unchanged',
  needs('opa'),
  async (t) => {
    const engine = await rego(
      t,
      `default allow = false
    allow {
      [_, encoded] := split(input.attributes.request.http.headers.authorization, " ")
      [valid, _, payload] := io.jwt.decode_verify(encoded, {"secret": "${SECRET}"})
      valid
      payload.nbf <= time.now_ns() / 1000000000
    }`,
    );
    const decide = (token, time) =>
      engine.decide(ask('GET', '/', { headers: { authorization: `Bearer ${token}` }, time })).allow;
    const token = await sign({ nbf: 1_700_000_000, exp: 1_700_000_060 });
    t.same(
      [
        decide(token, 1.7e12 + 5),
        decide(token, 1.7e12 + 61_000),
        decide('junk', 1.7e12),
        decide(`${token.slice(0, -4)}AAAA`, 1.7e12),
      ],
      [true, false, false, false],
    );
  },
);

t.test('the io.jwt builtins agree with the real opa', needs('opa'), async (t) => {
  const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const pairs = { RS256: rsa, RS512: rsa, PS256: rsa, PS384: rsa };
  for (const [bits, curve] of [
    [256, 256],
    [384, 384],
    [512, 521],
  ])
    pairs[`ES${bits}`] = generateKeyPairSync('ec', { namedCurve: `P-${curve}` });
  const pem = ({ publicKey }) => publicKey.export({ type: 'spki', format: 'pem' });
  const jwks = ({ publicKey }) => JSON.stringify({ keys: [{ ...publicKey.export({ format: 'jwk' }), kid: 'k' }] });
  const calls = [];
  for (const [alg, pair] of Object.entries(pairs)) {
    const token = await sign({ sub: 'é' }, alg, pair.privateKey, { kid: 'k' });
    const forged = token.replace(/\..*\./, '.e30.');
    for (const each of [token, forged]) {
      for (const cert of [pem(pair), jwks(pair)]) {
        calls.push([`io.jwt.verify_${alg.toLowerCase()}`, each, cert], ['io.jwt.decode_verify', each, { cert }]);
      }
    }
  }
  const none = `${Buffer.from('{"alg":"none"}').toString('base64url')}.e30.`;
  const tokens = await Promise.all(
    [{}, { aud: 'a' }, { aud: ['a', 'b'], iss: 'i' }, { exp: 1 }, { nbf: 4e9 }, { exp: 4e9 }].map((claims) =>
      sign(claims),
    ),
  );
  for (const token of [...tokens, await sign({}, 'HS512'), 'junk', 'a.b.c']) {
    calls.push(
      ['io.jwt.decode', token],
      ['io.jwt.verify_hs256', token, SECRET],
      ['io.jwt.verify_hs512', token, SECRET],
    );
    for (const more of [
      {},
      { aud: 'a' },
      { aud: 'b', iss: 'i' },
      { aud: 'b', iss: 'j' },
      { alg: 'HS512' },
      { secret: 'wrong' },
      { time: 5e18 },
      { typo: 1 },
    ]) {
      calls.push(['io.jwt.decode_verify', token, { secret: SECRET, ...more }]);
    }
  }
  const key = { kty: 'oct', k: Buffer.from(SECRET).toString('base64url') };
  calls.push(['io.jwt.encode_sign', { typ: 'JWT', alg: 'HS256' }, { b: 1, a: 'x' }, key]);
  calls.push(['io.jwt.encode_sign_raw', '{"alg": "HS384"}', '{"a": 1}', JSON.stringify(key)]);

  const expressions = calls.map(
    ([name, ...args]) => `[r | r := ${name}(${args.map((arg) => JSON.stringify(arg)).join(', ')})]`,
  );
  const folder = scratch(t, { 'p.rego': `package p\nall := [${expressions.join(',\n')}]` });
  const real = JSON.parse(execFileSync('opa', ['eval', '-f', 'raw', '-d', folder, 'data.p.all'], { encoding: 'utf8' }));
  const builtins = createBuiltins(Date.now);
  for (const [index, [name, ...args]] of calls.entries()) {
    t.strictSame(builtins[name](...args), real[index][0], `${name} #${index}`, { args });
  }
  t.not(builtins['io.jwt.decode_verify'](none, { secret: SECRET })?.[0], true, 'an unsigned token');
  const confused = await sign({}, 'HS256', Buffer.from(pem(rsa)));
  t.not(builtins['io.jwt.decode_verify'](confused, { cert: pem(rsa) })?.[0], true, 'a public key used as a secret');
});

t.test('a builtin that Wasm lacks is refused at load, by name', needs('opa'), async (t) => {
  const error = await failure(() => rego(t, 'allow if { input.x; crypto.sha256(input.y) == uuid.rfc4122("a") }'));
  t.match(error, { code: 'POLICY_INVALID', message: /calls crypto.sha256, uuid.rfc4122, .*policy.url/ });
});

t.test('mistakes in Rego name their line', needs('opa'), async (t) => {
  t.match((await failure(() => rego(t, '\nallow if { nope(1) }'))).message, /policy.rego:3: .*undefined function nope/);
  t.match(
    (await failure(() => rego(t, 'old { true }\nallow { nope(1) }'))).message,
    /policy.rego:3: .*undefined function nope/,
  );
  const blocked = { 'blocked.json': { blocked: { bo: true } }, 'other.json': { other: 1 } };
  t.match(
    (await failure(() => rego(t, 'allow if not data.blocked.bo', { path: '.' }, blocked))).message,
    /blocked.json: .*Rename it/,
  );
  t.match((await failure(() => rego(t, 'permit := true'))).message, /policy.entrypoint/);
});

t.test('without opa, the error gives the command to run', async (t) => {
  t.intercept(process, 'env', { value: { PATH: '' } });
  t.match(
    (await failure(() => rego(t, 'allow := true'))).message,
    /opa build -t wasm -e envoy\/authz\/allow -o bundle.tar.gz \S+policy.rego/,
  );
});

t.test('data comes from a file or a folder, and the entrypoint can be named', needs('opa'), async (t) => {
  const rule = 'ok if input.custos.principal.sub in data.staff.names';
  const fromFile = await rego(
    t,
    rule,
    { entrypoint: 'envoy.authz.ok', data: 'd.yaml' },
    { 'd.yaml': 'staff: { names: [ana] }' },
  );
  const fromFolder = await rego(
    t,
    rule,
    { entrypoint: 'envoy/authz/ok', path: '.' },
    { 'staff/data.json': { names: ['ana'] } },
  );
  for (const engine of [fromFile, fromFolder])
    t.same(
      ['ana', 'bo'].map((sub) => engine.decide(ask('GET', '/', as(sub))).allow),
      [true, false],
    );
});

t.test('a policy that aborts denies, and goes on deciding', needs('opa'), async (t) => {
  const engine = await rego(t, 'allow := true\nallow := false if input.parsed_path == ["conflict"]');
  const answers = Array.from({ length: 300 }, () => engine.decide(ask('GET', '/conflict')));
  t.match(answers.at(-1), { allow: false, error: /conflict/ });
  t.equal(engine.decide(ask()).allow, true);
});

t.test("a server's undefined rule and its absence both deny", needs('opa'), async (t) => {
  const folder = scratch(t, {
    'p.rego': 'package envoy.authz\nallow if input.parsed_path == ["ok"]',
    '.manifest': { revision: 'r7' },
  });
  const opa = await startOpa(t, '--bundle', folder);
  const engine = await engineOf(t, { engine: 'opa', url: `${opa.url}/v1/data/envoy/authz/allow` });
  t.has(await engine.decide(ask('GET', '/ok')), { allow: true, revision: 'r7' });
  t.has(await engine.decide(ask('GET', '/other')), { allow: false });
  await opa.stop();
  t.match(await engine.decide(ask('GET', '/ok')), { allow: false, error: /OPA server at .* failed/ });
});

t.test('a server that hangs, fails or talks nonsense denies', async (t) => {
  const replies = [
    [() => {}, /no answer within 200 ms/],
    [(r) => r.writeHead(500).end('{"result":true}'), /answered 500/],
    [(r) => r.end('<html>'), /not JSON/],
  ];
  let reply;
  const server = createServer((_, response) => reply(response)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  for (const [each, error] of replies) {
    reply = each;
    const timeout = each === replies[0][0] ? '200ms' : '30s';
    const engine = await engineOf(t, { engine: 'opa', url: `http://127.0.0.1:${server.address().port}`, timeout });
    t.match(await engine.decide(ask()), { allow: false, error });
  }
  server.close().closeAllConnections();
});
