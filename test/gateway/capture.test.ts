import { createHash, randomBytes } from 'node:crypto';
import t from 'tap';
import { maskHeaders, maskUrl } from '../../gateway/capture/mask.js';
import { gatewayOf } from '../support/gateway.js';
import { bearer, ISSUER, KEY } from '../support/issuer.js';

const hashed = (text) => `sha256:${createHash('sha256').update(text).digest('hex')}`;

t.test('each condition selects its requests, and no others', async (t) => {
  const [ana, bo] = [await bearer({ roles: ['staff'], risk: 90 }), await bearer({ sub: 'bo', risk: 89 })];
  const cases = [
    [{ verdict: 'deny' }, ['/admin'], ['/']],
    [{ verdict: 'allow' }, ['/'], ['/admin']],
    [{ status: '4xx' }, ['/admin'], ['/']],
    [{ method: ['put', 'PATCH'] }, ['/', { method: 'PUT' }], ['/']],
    [{ path: '/a/*/c' }, ['/a/b/%63;x=1'], ['/a/c']],
    [{ principal: 'an*' }, ['/', { headers: ana }], ['/', { headers: bo }]],
    [{ role: 'staff' }, ['/', { headers: ana }], ['/', { headers: bo }]],
    [{ risk: 90 }, ['/', { headers: ana }], ['/', { headers: bo }]],
    [{ authFailed: true }, ['/', { headers: { authorization: 'Bearer x' } }], ['/admin']],
    [{ verdict: 'deny', method: 'PUT' }, ['/admin', { method: 'PUT' }], ['/admin']],
  ];
  const gateway = await gatewayOf(t, {
    routes: cases.map(([when], n) => ({ host: `h${n}`, capture: [{ when, tier: 'targeted' }] })),
  });
  for (const [n, [when, ...requests]] of cases.entries()) {
    const tiers = [];
    for (const [path, options] of requests) {
      tiers.push(
        (
          await gateway.decision(
            await gateway.send(path, { ...options, headers: { ...options?.headers, host: `h${n}` } }),
          )
        ).tier,
      );
    }
    t.same(tiers, ['targeted', 'routine'], JSON.stringify(when));
  }
});

t.test('a tripwire leaves a job that names only the workload, and only for a verified identity', async (t) => {
  const trip = { tier: 'full', contain: 'kill' };
  const capture = [
    { when: { path: '/admin/health' }, tier: 'routine' },
    { when: { path: '/admin/open' }, ...trip, anonymous: true },
    { name: 'wire', when: { verdict: 'deny' }, ...trip },
  ];
  const gateway = await gatewayOf(t, { route: { workload: 'shop', capture } });
  const headers = await bearer();
  t.has(await gateway.decision(await gateway.send('/admin/health', { headers })), { tier: 'routine' });
  for (const unverified of [{}, await bearer({ exp: 1 })]) {
    t.match(await gateway.decision(await gateway.send('/admin', { headers: unverified })), {
      tier: 'targeted',
      withheld: 'anonymous',
      contain: undefined,
    });
  }
  t.same(gateway.jobs('capture'), []);
  const record = await gateway.decision(await gateway.send('/admin', { headers }));
  t.has(record, { tier: 'full', capture: 'wire', contain: ['kill'], workload: 'shop' });
  const { id, created, expires, ...job } = gateway.jobs('capture')[0];
  t.same(job, {
    v: 1,
    kind: 'capture',
    workload: 'shop',
    tier: 'full',
    contain: ['kill'],
    decision: record.id,
    trace: record.trace,
    source: '127.0.0.1',
    principal: { iss: ISSUER, sub: 'ana' },
    token: record.token,
    rule: 'wire',
  });
  t.equal(Date.parse(expires) - Date.parse(created), 300_000);
  await gateway.send('/admin/open');
  await gateway.close();
  t.equal(gateway.jobs('capture').length, 2);
  t.ok(gateway.jobs('trigger').some(({ follows, decisions }) => follows === id && decisions[0] === record.id));
});

t.test('a policy can ask for a tier and raise the risk', async (t) => {
  const policy =
    '@tier("full") permit (principal, action, resource == Path::"/full"); @risk("95") permit (principal, action, resource == Path::"/risky");';
  const gateway = await gatewayOf(t, {
    files: { 'policy.cedar': policy },
    route: { workload: 'shop', capture: [{ when: { risk: 90 }, tier: 'targeted' }] },
  });
  t.has(await gateway.decision(await gateway.send('/full', { headers: await bearer() })), {
    tier: 'full',
    capture: 'policy',
  });
  t.has(await gateway.decision(await gateway.send('/full')), { tier: 'targeted', withheld: 'anonymous' });
  t.has(await gateway.decision(await gateway.send('/risky')), { tier: 'targeted', risk: 95 });
});

t.test("a rule on the upstream's status fires afterwards, with a record of its own", async (t) => {
  const gateway = await gatewayOf(t, {
    route: { workload: 'shop', capture: [{ when: { status: [418, '5xx'] }, tier: 'full' }] },
    handle: (request, response) => response.writeHead(Number(request.url.slice(1))).end(),
  });
  const headers = await bearer();
  await gateway.send('/200', { headers });
  const { id } = await gateway.send('/502', { headers });
  await gateway.close();
  t.has(await gateway.log.records('capture'), [{ decision: id, status: 502, tier: 'full' }]);
  t.same(
    [
      gateway.jobs('capture').map(({ decision }) => decision),
      (await gateway.evidence()).map(({ response }) => response.status),
    ],
    [[id], [502]],
  );
});

t.test('a burst is counted for each identity or source, within its time', async (t) => {
  const burst = (by) => [
    { when: { path: '/admin/quiet' }, tier: 'routine' },
    { when: { burst: { denials: 3, within: '1m', by } }, tier: 'targeted' },
  ];
  const gateway = await gatewayOf(t, {
    routes: ['identity', 'source'].map((by) => ({ host: by, capture: burst(by) })),
  });
  const tiers = async (host, ...steps) => {
    let found = '';
    for (const [sub, path = '/admin'] of steps)
      found += (await gateway.decision(await gateway.send(path, { headers: { host, ...(await bearer({ sub })) } })))
        .tier[0];
    return found;
  };
  t.equal(await tiers('identity', ['a'], ['b'], ['a', '/'], ['a', '/admin/quiet'], ['b'], ['a'], ['a']), 'rrrrrtt');
  t.equal(await tiers('source', ['a'], ['b'], ['c']), 'rrt');
  const real = Date.now;
  t.intercept(Date, 'now', { value: () => real() + 61_000 });
  t.equal(await tiers('identity', ['a']), 'r');
});

t.test("a targeted capture keeps claims, metadata and the session's past, and no credential", async (t) => {
  const gateway = await gatewayOf(t, {
    route: { capture: [{ when: { path: '/flag' }, tier: 'targeted' }] },
    handle: (_, response) => response.writeHead(201, { 'set-cookie': 'sid=newsecret; HttpOnly' }).end('private reply'),
  });
  const token = await KEY.sign({ sid: 's1', email: 'ana@shop.example' });
  const headers = {
    authorization: `Bearer ${token}`,
    cookie: 'sid=oldsecret',
    'x-api-key': 'keysecret',
    'user-agent': 'curl',
  };
  const before = await gateway.send('/before', { headers });
  await gateway.send('/elsewhere', { headers: await bearer({ sid: 's2' }) });
  const flagged = await gateway.send('/flag?page=2&access_token=querysecret', {
    method: 'POST',
    body: 'private body',
    headers,
  });
  await gateway.close();
  const evidence = await gateway.evidence();
  t.has(evidence, [
    {
      decision: flagged.id,
      token: hashed(token).slice(7),
      claims: { email: 'ana@shop.example' },
      request: {
        method: 'POST',
        target: `/flag?page=2&access_token=${hashed('querysecret')}`,
        headers: { authorization: `Bearer ${hashed(token)}`, 'user-agent': 'curl' },
      },
      response: { status: 201 },
      finished: true,
    },
  ]);
  t.same(
    evidence[0].recent.map(({ decision, resource, status }) => [decision, resource, status]),
    [[before.id, '/before', 201]],
  );
  t.notMatch(JSON.stringify(evidence), /secret|private|eyJ/);
  t.notMatch(JSON.stringify(gateway.jobs('evidence')), 'shop.example');
});

t.test("bodies are kept up to the route's limit, a denied request's too", async (t) => {
  const binary = randomBytes(5000);
  const gateway = await gatewayOf(t, { route: { capture: [{ tier: 'targeted' }], evidence: { bodies: 100 } } });
  await gateway.send('/', { method: 'POST', body: binary });
  await gateway.send('/admin', {
    method: 'POST',
    body: 'user=ana&password=hunter2',
    headers: { 'content-type': 'application/x-www-form-urlencoded' },
  });
  await gateway.close();
  t.ok(gateway.upstream.seen[0].body.equals(binary));
  t.has(await gateway.evidence(), [
    {
      request: { body: { size: 5000, truncated: true, base64: binary.subarray(0, 100).toString('base64') } },
      response: { body: { text: 'ok', truncated: false } },
    },
    { request: { body: { text: 'user=ana&password=[masked]' } } },
  ]);
});

t.test("a mirror keeps one session's later requests, on any route, for its time", async (t) => {
  const gateway = await gatewayOf(t, {
    routes: [{ path: '/admin', capture: [{ tier: 'targeted', mirror: '1m' }] }, {}],
  });
  const [flagged, other] = [await bearer({ sid: '1' }), await bearer({ sid: '2' })];
  const { id } = await gateway.send('/admin', { headers: flagged });
  t.has(await gateway.decision(await gateway.send('/later', { headers: flagged })), { tier: 'targeted', mirrors: id });
  await gateway.send('/other', { headers: other });
  const real = Date.now;
  t.intercept(Date, 'now', { value: () => real() + 61_000 });
  await gateway.send('/too-late', { headers: flagged });
  await gateway.close();
  t.same(
    (await gateway.evidence()).map(({ resource }) => resource),
    ['/admin', '/later'],
  );
});

t.test('a flood with no worker stays within the spool, is counted, and leaves room for a capture job', async (t) => {
  const capture = [{ when: { path: '/admin' }, tier: 'full' }, { tier: 'targeted' }];
  const gateway = await gatewayOf(t, { queue: { maxBytes: '1MiB' }, route: { workload: 'shop', capture } });
  for (let round = 0; round < 15; round++) {
    await Promise.all(
      Array.from({ length: 20 }, () => gateway.send('/', { headers: { noise: randomBytes(8000).toString('hex') } })),
    );
  }
  const headers = await bearer();
  await Promise.all(Array.from({ length: 40 }, () => gateway.send('/admin', { headers })));
  await gateway.close();
  const dropped = async (what) =>
    (await gateway.log.records('dropped'))
      .filter((record) => record.what === what)
      .reduce((sum, { count }) => sum + count, 0);
  t.ok(JSON.stringify(gateway.jobs('evidence')).length <= 2 ** 20 + 100);
  t.ok((await dropped('targeted captures')) > 0);
  t.equal((await gateway.evidence()).length + (await dropped('targeted captures')), 340);
  t.ok(gateway.jobs('capture').length >= 10 && gateway.jobs('capture').length < 40);
  t.equal(gateway.jobs('capture').length + (await dropped('repeated capture jobs')), 40);
});

t.test('credentials are masked wherever they are put', async (t) => {
  for (const url of [
    '/?Api%5FKey=s3',
    '/?a=1;token=s3',
    '/cb?code=s3',
    '/?X-Amz-Signature=s3',
    '/?pwd=s3',
    '/#access_token=s3',
    'https://ana:s3@host/',
    '/?next=%2Fa%3Ftoken%3Ds3',
    '/a;jsessionid=s3',
    '/?next=/a?token=s3',
  ]) {
    t.notMatch(maskUrl(url), 's3', url);
  }
  t.equal(maskUrl('/a?author=ana&page=2&q=a%20b'), '/a?author=ana&page=2&q=a%20b');
  const headers = {
    authorization: 'Basic s3',
    'proxy-authorization': 's3',
    cookie: 'a=s3; s3',
    'set-cookie': ['a=s3; Path=/'],
    referer: 'https://a/?token=s3',
    'x-csrf': 's3',
    'x-pass': 's3',
    'x-who': 's3',
  };
  t.notMatch(JSON.stringify(maskHeaders(headers, 'x-who')), 's3');
  t.equal(maskHeaders(headers, '').authorization, 'Basic [masked]', 'a password could be guessed from its hash');
});
