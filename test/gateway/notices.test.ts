import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { generateKeyPair, jwtVerify, SignJWT } from 'jose';
import t from 'tap';
import WebSocket, { WebSocketServer } from 'ws';
import { loadConfig } from '../../core/config/load.js';
import { sha256 } from '../../core/ids.js';
import { startGateway } from '../../gateway/gateway.js';
import { spellingsOf } from '../../gateway/identity/spellings.js';
import { noticeKey, publishHeld, publishNotices } from '../../queue/notices.js';
import { gatewayFolder, gatewayOf } from '../support/gateway.js';
import { begin, startUpstream } from '../support/http.js';
import { bearer, ISSUER, KEY } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { failure, quiet, until } from '../support/scratch.js';

const soon = () => Date.now() + 600_000;

async function revoke(gateway, revoked) {
  const before = (await gateway.log.records('revocation.applied')).length;
  await publishNotices(gateway.log.dataDir, { revoked, risks: {} });
  return until('the gateway to heed it', async () => (await gateway.log.records('revocation.applied'))[before]);
}

/** Another signature of the same token that is just as valid. The curve's order is OpenSSL's word for it. */
function twin(token, curve = 'prime256v1') {
  const parameters = execFileSync('openssl', ['ecparam', '-name', curve, '-param_enc', 'explicit', '-text', '-noout'], {
    encoding: 'utf8',
  });
  const order = BigInt(`0x${/Order: *([\s\da-f:]+)\nC/.exec(parameters)[1].replace(/[\s:]/g, '')}`);
  const [head, claims, signature] = token.split('.');
  const bytes = Buffer.from(signature, 'base64url');
  const half = bytes.length / 2;
  bytes.write((order - BigInt(`0x${bytes.toString('hex', half)}`)).toString(16).padStart(half * 2, '0'), half, 'hex');
  return [head, claims, bytes.toString('base64url')].join('.');
}

t.test('a revoked token, session or principal is refused, and no one else', needs('openssl'), async (t) => {
  const gateway = await gatewayOf(t, { route: { mode: 'observe' } });
  const token = await KEY.sign({ sub: 'tom' });
  const statusOf = async (given) =>
    (
      await gateway.send('/', {
        headers: typeof given === 'string' ? { authorization: `Bearer ${given}` } : await bearer(given),
      })
    ).status;
  t.equal(await statusOf(twin(token)), 200);
  await revoke(gateway, {
    [noticeKey('token', sha256(token))]: soon(),
    [noticeKey('session', 's1', ISSUER)]: soon(),
    [noticeKey('principal', 'mal')]: soon(),
    [noticeKey('principal', 'bob', 'https://other.example')]: soon(),
    [noticeKey('principal', 'eve')]: Date.now() - 1,
  });
  const refused = [token, twin(token), { sid: 's1' }, { sub: 'mal' }, { act: { sub: 'mal' } }];
  const served = [{ sub: 'tom', jti: 'new' }, { sid: 's2' }, { sid: 'mal' }, { sub: 'bob' }, { sub: 'eve' }];
  t.same(await Promise.all([...refused, ...served].map(statusOf)), [
    ...refused.map(() => 401),
    ...served.map(() => 200),
  ]);
  t.equal(
    (await gateway.decisions()).filter(({ reason, enforced }) => reason === 'revoked' && enforced !== false).length,
    refused.length,
  );
});

t.test('each curve has the twin that verifies', needs('openssl'), async (t) => {
  for (const [alg, curve] of [
    ['ES256', 'prime256v1'],
    ['ES384', 'secp384r1'],
    ['ES512', 'secp521r1'],
  ]) {
    const { privateKey, publicKey } = await generateKeyPair(alg);
    const token = await new SignJWT({}).setProtectedHeader({ alg }).sign(privateKey);
    const other = twin(token, curve);
    await t.resolves(jwtVerify(other, publicKey));
    t.same(spellingsOf(`${other}==`), [sha256(other), sha256(token)]);
  }
});

t.test('its open streams are cut, and it can set off no tripwire', async (t) => {
  const upstream = await startUpstream(t, (_, response) =>
    response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: 1\n\n'),
  );
  new WebSocketServer({ server: upstream.server }).on('connection', (socket) =>
    socket.on('message', (data) => socket.send(data)),
  );
  const capture = [{ when: { verdict: 'deny' }, tier: 'full', contain: 'kill' }];
  const gateway = await gatewayOf(t, { upstream, route: { websocket: true, workload: 'shop', capture } });
  const socketOf = async (sub) => {
    const socket = new WebSocket(gateway.url, { headers: await bearer({ sub }) });
    await once(socket, 'open');
    return socket;
  };
  const [mal, ana] = [await socketOf('mal'), await socketOf('ana')];
  const [events] = await once(begin(gateway.url, '/', { headers: await bearer({ sub: 'mal' }) }).end(), 'response');
  const ended = Promise.all([once(mal, 'close'), once(events.resume(), 'error')]);
  t.has(await revoke(gateway, { [noticeKey('principal', 'mal')]: soon() }), { revocations: 1, cut: 2 });
  await ended;
  ana.send('still here');
  t.equal(String((await once(ana, 'message'))[0]), 'still here');
  ana.terminate();
  t.has(await gateway.decision(await gateway.send('/', { headers: await bearer({ sub: 'mal' }) })), {
    tier: 'targeted',
    withheld: 'revoked',
    contain: undefined,
  });
});

t.test('revocations stand when their file goes or is damaged, and a gateway will not start without them', async (t) => {
  const gateway = await gatewayOf(t, { route: { workload: 'shop' }, gateway: { heldWait: '0s' } });
  await revoke(gateway, { [noticeKey('principal', 'ana')]: soon() });
  const file = join(gateway.log.dataDir, 'notices/identities.json');
  for (const [index, spoil] of [
    () => rmSync(file),
    () => gateway.write({ 'data/notices/identities.json': '{' }),
  ].entries()) {
    spoil();
    // Both files are looked at together, so this shows that the first has been.
    publishHeld(gateway.log.dataDir, index === 0 ? { shop: { until: soon(), lasting: true } } : {});
    await until('the gateway to look', async () => (await gateway.send('/')).status === (index === 0 ? 503 : 200));
    t.equal((await gateway.send('/', { headers: await bearer() })).status, 401);
  }
  const other = await gatewayFolder(t, { files: { 'data/notices/identities.json': '{' } });
  const read = () => loadConfig(other.file);
  t.match(
    (await failure(() => startGateway({ config: read(), read, logger: quiet }))).message,
    /identities\.json: .*damaged/,
  );
});

t.test("an identity's risk is in the policy's input until it expires", async (t) => {
  const policy = 'permit (principal, action, resource) when { context.risk < 50 };';
  const gateway = await gatewayOf(t, { files: { 'policy.cedar': policy } });
  const ask = async (claims) => gateway.decision(await gateway.send('/', { headers: await bearer(claims) }));
  await publishNotices(gateway.log.dataDir, {
    revoked: {},
    risks: { [noticeKey('principal', 'ana')]: [80, soon()], [noticeKey('principal', 'bob')]: [80, Date.now()] },
  });
  await until('the risk to count', async () => (await ask({})).verdict === 'deny');
  t.has(
    [await ask({ risk: 10 }), await ask({ risk: 95 }), await ask({ sub: 'bob' })],
    [{ risk: 80 }, { risk: 95 }, { verdict: 'allow', risk: undefined }],
  );
});

t.test('requests for a held workload wait for its release, or get 503, and set off no rule', async (t) => {
  const routes = [
    { path: '/other' },
    { workload: 'shop', capture: [{ when: { status: '5xx' }, tier: 'full', anonymous: true }] },
  ];
  const gateway = await gatewayOf(t, { routes, gateway: { heldWait: '30s' } });
  const hold = (held) => publishHeld(gateway.log.dataDir, held ? { shop: held } : {});
  hold({ until: Date.now() + 60_000, lasting: true });
  const refused = await until('the notice to count', () =>
    gateway.send('/').then((reply) => reply.status === 503 && reply),
  );
  t.match([refused.headers['retry-after'], refused.json().error], [/^(5\d|60)$/, 'unavailable']);
  t.has(await gateway.decision(refused), { verdict: 'allow', tier: 'routine' });
  t.same([(await gateway.send('/other')).status, gateway.jobs('capture')], [200, []]);

  hold({ until: soon(), lasting: false });
  await revoke(gateway, { [noticeKey('principal', 'nobody')]: soon() });
  const waiting = gateway.send('/waits');
  await until('its record', async () => (await gateway.decisions()).some(({ resource }) => resource === '/waits'));
  await gateway.send('/other');
  t.notOk(gateway.upstream.seen.some(({ url }) => url === '/waits'));
  hold();
  t.equal((await waiting).status, 200);

  gateway.write({ 'custos.yaml': { ...gateway.config, gateway: { ...gateway.config.gateway, heldWait: '20ms' } } });
  await gateway.reload();
  hold({ until: Date.now() + 1500, lasting: false });
  await until('a wait to run out', async () => (await gateway.send('/')).status === 503);
  await t.resolves(until('the notice to lapse by itself', async () => (await gateway.send('/')).status === 200));
});
