import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { newToken } from '../../console/access/local-tokens.js';
import { ACTIONS } from '../../console/access/policy.js';
import { STRANGERS } from '../../console/api/refusals.js';
import { ROUTES } from '../../console/api/server.js';
import { sha256 } from '../../core/ids.js';
import { newSigner } from '../../recorder/keys.js';
import { readRecipient } from '../../vault/keys.js';
import { authority } from '../support/certificates.js';
import { consoleOf, WHY } from '../support/console.js';
import { send } from '../support/http.js';
import { ISSUER, KEY } from '../support/issuer.js';
import { appendUnsigned } from '../support/logs.js';
import { needs } from '../support/needs.js';
import { failure, until } from '../support/scratch.js';

const at = (incident, rest) => `/v1/incidents/${incident}/${rest}`;

/** Asserts a refusal, and that it was on record by the time of its reply. */
async function refused(t, site, reply, rule, fields = {}, what = rule) {
  const { status, json } = await reply;
  const record = (await site.log.records('access.refused')).at(-1);
  t.has([status >= 400, json(), record], [true, { rule }, { rule, reason: json().message, ...fields }], what);
}

t.test('every role against every action', async (t) => {
  const site = await consoleOf(t);
  await site.start({ retention: { full: '10d' } });
  const [asker, recipient] = [await site.token('asker', 'investigator'), readRecipient(site.keysDir)];
  const asked = async (incident) =>
    (await site.call(asker, '/v1/requests', { incident, reason: `${Math.random()}` })).json().id;
  await site.custody().record({ type: 'alarm.raised', log: 'gateway', kind: 'fork', message: 'a test' });
  const [I, A, O] = ['investigator', 'approver', 'operator'];
  // For each action: who may, and the call. Everyone who can get a grant has one.
  const table = {
    view: [[I, A, O], (incident) => [at(incident, 'artifacts')]],
    'access.request': [[I], (incident) => ['/v1/requests', { incident, reason: 'more' }]],
    'access.approve': [[A], async (incident) => [`/v1/requests/${await asked(incident)}/approve`, {}]],
    'access.revoke': [[A], async (incident) => [`/v1/requests/${await asked(incident)}/revoke`, {}]],
    'evidence.read': [[I], (incident) => [at(incident, 'artifacts/core.1')]],
    'evidence.release': [[I], (incident) => [at(incident, 'release'), { ...WHY, recipient }]],
    'evidence.delete': [[I, O], (incident) => [at(incident, 'delete'), WHY]],
    'hold.place': [[I, A, O], (incident) => [at(incident, 'hold'), WHY]],
    'hold.lift': [[I, O], (incident) => [at(incident, 'hold/lift'), WHY]],
    'retention.change': [[O], () => ['/v1/retention', WHY]],
    'alarm.clear': [[O], () => ['/v1/alarms/gateway/clear', WHY]],
    'replica.enrol': [[O], () => ['/v1/credentials', { role: 'gateway', forMs: 1000 }]],
  };
  t.same(Object.keys(table), ACTIONS);
  for (const role of [I, A, O, 'visitor', undefined]) {
    const incident = await site.incident();
    const sub = `an ${role}`;
    // The grant is got under the same name in another role, so that only the role stands in the way.
    await site.grant(await site.token(sub, I), incident);
    const token = role && (await site.token(sub, role));
    for (const [action, [allowed, make]] of Object.entries(table)) {
      const reply = site.call(token, ...(await make(incident)));
      const rule = !role ? 'no-credentials' : role === O && /request|read|release/.test(action) ? 'operator' : 'policy';
      if (allowed.includes(role)) t.ok((await reply).status < 300, `${role} may ${action}`);
      else
        await refused(
          t,
          site,
          reply,
          rule,
          { action, ...(role && { by: { iss: 'custos', sub } }) },
          `${role} may not ${action}`,
        );
    }
    t.ok(existsSync(site.master(incident)), 'and alone, nobody has destroyed anything');
  }
  t.same(await site.log.records('evidence.released'), []);
  t.equal((await site.log.records('evidence.read')).length, 1);
});

t.test('a grant is for one person, one incident and a time, and needs another person', async (t) => {
  const site = await consoleOf(t);
  const [incident, other] = [await site.incident(), await site.incident()];
  const [ana, bo] = [await site.token('ana', ['investigator', 'approver']), await site.token('bo', 'investigator')];
  const by = { iss: 'custos', sub: 'ana' };
  const noGrant = (what) => refused(t, site, site.read(ana, incident), 'no-grant', { by, incident }, what);
  await noGrant('nobody has standing access');

  const asked = await site.call(ana, '/v1/requests', { incident, ...WHY });
  const request = asked.json().id;
  await noGrant('a request is no grant');
  for (const token of [ana, await site.token('ANA', 'approver')])
    await refused(t, site, site.call(token, `/v1/requests/${request}/approve`, {}), 'self-approval', {
      request,
      incident,
    });
  await site.approve(asked);
  t.equal((await site.read(ana, incident)).text, 'a secret');
  t.has(await site.log.records('evidence.read'), [
    { by, incident, grant: request, class: 'default', sha256: sha256('a secret') },
  ]);
  await refused(t, site, site.read(ana, other), 'no-grant', { incident: other }, "another incident's grant");
  await refused(t, site, site.read(bo, incident), 'no-grant', { by: { sub: 'bo' } }, "another person's grant");
  await refused(t, site, site.read(await site.token('ana', ['investigator', 'operator']), incident), 'operator');

  await site.start();
  t.equal((await site.read(ana, incident)).status, 200, 'grants are rebuilt from the log');
  await site.call(site.approver, `/v1/requests/${request}/revoke`, {});
  await noGrant('a revoked grant');
  await refused(t, site, site.call(site.approver, `/v1/requests/${request}/approve`, {}), 'already-revoked');
  await site.start();
  await noGrant('and so are revocations');

  const brief = await site.grant(ana, incident, { forMs: 20 });
  await until(
    'the grant to expire',
    async () => (await site.call(ana, '/v1/requests')).json().requests.at(-1).status === 'expired',
  );
  await noGrant('an expired grant');
  await refused(t, site, site.call(site.approver, `/v1/requests/${brief}/approve`, {}), 'already-expired');
  await refused(t, site, site.call(ana, '/v1/requests', { incident, ...WHY, forMs: 2 * 86_400_000 }), 'too-long');
});

t.test('an approval is for that exact action, once', async (t) => {
  const site = await consoleOf(t);
  const [incident, other] = [await site.incident(), await site.incident()];
  const [ana, bo] = [await site.token('ana', 'investigator'), await site.token('bo', 'investigator')];
  const recipient = readRecipient(site.keysDir);
  for (const each of [incident, other]) await site.grant(ana, each);
  await site.grant(bo, incident);
  const release = (token = ana, of = incident, more = {}) =>
    site.call(token, at(of, 'release'), { ...WHY, recipient, ...more });
  const request = await site.approve(await release());
  const otherKey = 'age1ql3z7hjy54pw3hyww5ayyfg7zqgvc7w3j2elw8zmrj2kg5sfn9aqmcac8p';
  for (const [what, reply] of Object.entries({
    person: release(bo),
    incident: release(ana, other),
    reason: release(ana, incident, { reason: 'another' }),
    recipient: release(ana, incident, { recipient: otherKey }),
    action: site.call(ana, at(incident, 'delete'), WHY),
  }))
    t.equal((await reply).status, 202, `not for another ${what}`);

  const racing = await Promise.all(Array.from({ length: 8 }, () => release()));
  t.same(
    racing.map(({ status }) => status).sort(),
    [200, 202, 202, 202, 202, 202, 202, 202],
    'of eight at once, one goes through',
  );
  t.has(await site.log.records('evidence.released'), {
    length: 1,
    0: { approval: request, by: { sub: 'ana' }, approvedBy: { sub: 'second' } },
  });
  await site.start();
  await refused(
    t,
    site,
    site.call(site.approver, `/v1/requests/${request}/approve`, {}),
    'already-used',
    { request },
    'a replayed approval',
  );
  t.equal((await release()).status, 202, 'nor does a restart bring it back');

  await site.approve(await site.call(ana, at(incident, 'delete'), WHY));
  await site.seal(incident, 'late', 'what the approver never saw');
  t.equal((await site.call(ana, at(incident, 'delete'), WHY)).status, 202, 'not for other artifacts');
  await site.approve(await site.call(ana, at(other, 'delete'), WHY));
  await site.call(bo, at(other, 'hold'), WHY);
  await refused(
    t,
    site,
    site.call(ana, at(other, 'delete'), WHY),
    'legal-hold',
    {},
    'a hold that came after the approval',
  );
});

t.test('nothing takes effect that is not on record', async (t) => {
  const site = await consoleOf(t);
  const [incident, ana] = [await site.incident(), await site.token('ana', 'investigator')];
  await site.grant(ana, incident);
  await site.approve(await site.call(ana, at(incident, 'delete'), WHY));
  // A folder in the way of its temporary file fails every checkpoint.
  const obstacle = join(site.log.folder, 'checkpoint.tmp');
  await until('the checkpoint to be at rest', () => !existsSync(obstacle) && !void mkdirSync(obstacle));
  for (const reply of [await site.read(ana, incident), await site.call(ana, at(incident, 'delete'), WHY)])
    t.has([reply.status, reply.json()], [503, { rule: 'log-unwritable' }]);
  await site.stop();
  rmSync(obstacle, { recursive: true });
  await site.start();
  t.ok(existsSync(site.master(incident)), 'a deletion that was never signed is not carried out after a restart');
  t.same(await site.faults(), []);
});

t.test('the console believes no record that it has not signed', async (t) => {
  const site = await consoleOf(t);
  const [incident, ana] = [await site.incident(), await site.token('ana', 'investigator')];
  const request = (await site.call(ana, '/v1/requests', { incident, ...WHY })).json().id;
  await site.stop();
  const [by, expires] = [{ iss: 'custos', sub: 'bo' }, '2999-01-01T00:00:00.000000Z'];
  const { stored } = (await site.worker.records('artifact.sealed'))[0];
  appendUnsigned(
    site.log,
    { type: 'access.approved', request, by, expires },
    { type: 'token.minted', token: sha256('custos_forged'), for: by, roles: ['approver'], expires },
    { type: 'evidence.expired', incident, artifacts: [{ name: 'core.1', stored: stored.sha256 }] },
    { type: 'start', unsigned: 1000 },
  );
  const master = readFileSync(site.master(incident));
  rmSync(site.master(incident));
  t.has(await site.faults(), [{ kind: 'missing' }], 'a forged expiry hides no removal');
  writeFileSync(site.master(incident), master);
  await site.start();
  await refused(t, site, site.read(ana, incident), 'no-grant');
  await refused(t, site, site.call('custos_forged', '/v1/me'), 'bad-credentials');
  t.ok(existsSync(site.master(incident)));

  await site.stop();
  site.log.writeLines(site.log.lines().map((line) => line.replace('["investigator"]', '["approver"]')));
  t.match(await failure(() => site.start()), { code: 'LOG_DAMAGED' }, 'nor does it start on an edited log');
});

t.test('local tokens are on record, expire, and are off once there is an issuer', async (t) => {
  const site = await consoleOf(t, { files: { 'jwks.json': { keys: [KEY.jwk] } } });
  const [incident, local] = [await site.incident(), await site.token('ana', 'investigator')];
  t.has(await site.log.records('token.minted'), [
    { token: sha256(local), for: { sub: 'ana' }, roles: ['investigator'] },
  ]);
  const brief = await site.token('ana', 'investigator', 1);
  await refused(t, site, site.call(brief, '/v1/me'), 'bad-credentials');
  const minting = { name: 'eve', roles: ['approver'], operator: 'eve' };
  const { signer } = site.custody();
  const mint = ({ order }) => site.call(undefined, '/v1/tokens', { order });
  await refused(t, site, mint(newToken(minting, 1000, newSigner(signer.verifier.name))), 'bad-credentials');
  await refused(
    t,
    site,
    site.call(newToken(minting, 60_000, signer).token, '/v1/me'),
    'bad-credentials',
    {},
    'the key alone makes no token',
  );

  await site.start({ console: { listen: 0, issuers: [{ issuer: ISSUER, audience: 'console', jwks: 'jwks.json' }] } });
  await refused(t, site, site.call(local, '/v1/me'), 'bad-credentials');
  await refused(t, site, mint(newToken(minting, 1000, signer)), 'oidc');
  const signed = (claims) => KEY.sign({ aud: 'console', roles: ['investigator'], ...claims });
  const ana = await signed({});
  site.approver = await signed({ sub: 'bo', roles: ['approver'] });
  await site.grant(ana, incident);
  t.equal((await site.read(ana, incident)).text, 'a secret');
  t.has(await site.log.records('evidence.read'), [{ by: { iss: ISSUER, sub: 'ana' } }]);
  for (const claims of [{ aud: 'shop' }, { exp: 1 }, { act: { sub: 'eve' } }])
    await refused(t, site, site.read(await signed(claims), incident), 'bad-credentials', {}, JSON.stringify(claims));
  const text = readFileSync(site.log.first, 'utf8');
  t.notOk(
    [local, ana].some((token) => text.includes(token)),
    'no token reaches the log',
  );
});

t.test('a configured policy decides, under the fixed rules', async (t) => {
  const policy = `permit (principal, action, resource);
@id("no-eve") forbid (principal == User::"eve", action, resource) when { context.workload == "shop" };`;
  const site = await consoleOf(t, { console: { policy: 'access.cedar' }, files: { 'access.cedar': policy } });
  const [incident, ana] = [await site.incident(), await site.token('ana', 'anyone')];
  await refused(t, site, site.read(ana, incident), 'no-grant');
  const asked = await site.call(ana, at(incident, 'delete'), WHY);
  t.equal(asked.status, 202);
  await refused(t, site, site.call(ana, `/v1/requests/${asked.json().id}/approve`, {}), 'self-approval');
  t.match((await site.call(await site.token('eve', 'approver'), at(incident, 'hold'), WHY)).json().message, 'no-eve');
  writeFileSync(
    join(site.folder, 'access.cedar'),
    '\nforbid (principal, action == Action::"evidence.raed", resource);',
  );
  t.match(await failure(() => site.start()), { code: 'POLICY_INVALID', message: /access.cedar:2: / });
});

t.test('bad calls are refused on record, and strangers cannot fill the log', async (t) => {
  const site = await consoleOf(t);
  const [incident, ana] = [await site.incident(), await site.token('ana', 'investigator')];
  await site.grant(ana, incident);
  for (const [path, body, rule] of [
    [at(incident, 'artifacts/..%2F..%2F..%2Fkeys%2Fvault.key'), undefined, 'malformed'],
    [at('..%2F..', 'artifacts/core.1'), undefined, 'malformed'],
    [at(incident, 'artifacts/core.2'), undefined, 'unknown'],
    [at('20260105-100000-000000000000', 'hold'), WHY, 'unknown'],
    [at(incident, 'delete'), { reason: ' ' }, 'malformed'],
    [at(incident, 'delete'), { reason: '\ud800' }, 'malformed'],
    [at(incident, 'delete'), { reason: 'x'.repeat(20_000) }, 'malformed'],
    [at(incident, 'release'), { ...WHY, recipient: 'me' }, 'malformed'],
  ])
    await refused(t, site, site.call(ana, path, body), rule, { by: { sub: 'ana' } }, path);
  await Promise.all(Array.from({ length: 150 }, () => site.call(undefined, '/v1/holds')));
  await site.stop();
  const recorded = (await site.log.records('access.refused')).filter(({ by }) => !by).length;
  const counted = (await site.log.records('dropped')).reduce((sum, { count }) => sum + count, 0);
  t.ok(recorded >= STRANGERS.burst && counted > 0);
  t.equal(recorded + counted, 150);
});

t.test('it serves over TLS', needs('openssl'), async (t) => {
  const { ca, issue } = authority(t);
  const site = await consoleOf(t, { console: { tls: issue('/CN=console').files } });
  t.has([site.url().slice(0, 6), await send(site.url(), '/readyz', { ca })], ['https:', { status: 200 }]);
});

t.test('the OpenAPI document and the routes are the same', async (t) => {
  const site = await consoleOf(t);
  const { openapi, paths } = (await site.call(undefined, '/openapi.json')).json();
  const listed = Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
  );
  t.equal(openapi, '3.1.0');
  t.same(listed.sort(), ROUTES.map(({ method, path }) => `${method} ${path}`).sort());
  for (const [path, methods] of Object.entries(paths)) {
    for (const method of ['get', 'post', 'head', 'delete']) {
      const { status } = await send(site.url(), path.replace(/\{\w+\}/g, 'x'), { method });
      const operation = methods[method];
      const anonymous = method === 'get' ? 200 : 400;
      t.equal(status, !operation ? 404 : operation.security ? anonymous : 401, `${method} ${path}`);
      if (operation)
        t.same(
          operation.parameters.filter((each) => each.in === 'path').map(({ name }) => `{${name}}`),
          path.match(/\{\w+\}/g) ?? [],
        );
    }
  }
});
