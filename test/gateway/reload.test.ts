import { mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { readVersion } from '../../engines/archive.js';
import { gatewayOf, POLICY } from '../support/gateway.js';
import { startUpstream } from '../support/http.js';
import { needs } from '../support/needs.js';
import { failure, until } from '../support/scratch.js';

const FORBID_A = `${POLICY}\nforbid (principal, action, resource == Path::"/a");`;
const becomes = (gateway, path, status) =>
  until(`${path} to give ${status}`, async () => (await gateway.send(path)).status === status);

t.test('reloads under load lose no request, and each decision names a kept version', async (t) => {
  const gateway = await gatewayOf(t, { gateway: { watch: false } });
  let running = true;
  const statuses = [];
  const clients = Array.from({ length: 8 }, async () => {
    while (running) statuses.push((await gateway.send()).status);
  });
  for (let version = 0; version < 10; version++) {
    gateway.write({ 'policy.cedar': `${POLICY} // ${version}` });
    t.equal(await gateway.reload(), true);
  }
  await gateway.send();
  running = false;
  await Promise.all(clients);
  t.same(new Set(statuses), new Set([200]));
  const last = (await gateway.decisions()).at(-1);
  t.equal(String(readVersion(gateway.log.dataDir, last.policy).parts[0].content), `${POLICY} // 9`);
  t.equal((await gateway.log.records('policy.loaded')).length, 11);
  rmSync(join(gateway.log.dataDir, 'policies', last.policy, 'policy.cedar'));
  gateway.write({ [`data/policies/${last.policy}/policy.cedar`]: POLICY });
  t.match(await failure(() => readVersion(gateway.log.dataDir, last.policy)), { message: /was changed/ });
});

t.test('an edit is picked up by itself, and a bad one keeps the old version and says so', async (t) => {
  const gateway = await gatewayOf(t, { gateway: { admin: 0 } });
  gateway.write({ 'policy.cedar': FORBID_A });
  await becomes(gateway, '/a', 403);
  gateway.write({ 'policy.cedar': 'permit (' });
  const [refused] = await until(
    'the refusal',
    async () => (await gateway.log.records('policy.refused')).length > 0 && gateway.log.records('policy.refused'),
  );
  t.match(refused.reason, /policy.cedar:1: /);
  t.same([(await gateway.send('/a')).status, (await gateway.send('/b')).status], [403, 200]);
  const metrics = await (await fetch(`${gateway.urls.admin}/metrics`)).text();
  t.match(metrics, /custos_reloads_total\{outcome="refused"\} 1\n/);
  t.match(metrics, /custos_decisions_total\{verdict="deny",reason="policy",tier="routine"\} 2\n/);

  const other = await startUpstream(t, (_, response) => response.writeHead(201).end());
  gateway.write({
    'custos.yaml': {
      ...gateway.config,
      policy: { path: 'later.cedar' },
      routes: [{ path: '/*', upstream: other.url, auth: 'none' }],
    },
  });
  await until('the second refusal', async () => (await gateway.log.records('policy.refused')).length === 2);
  gateway.write({ 'later.cedar': POLICY });
  await t.resolves(becomes(gateway, '/a', 201), 'a file that the refused configuration named is watched too');
});

t.test("Kubernetes' symlink swap is a change", async (t) => {
  const gateway = await gatewayOf(t);
  const at = (name) => join(gateway.folder, name);
  const publish = (version, policy) => {
    mkdirSync(at(version));
    gateway.write({ [`${version}/policy.cedar`]: policy });
    symlinkSync(version, at('..tmp'));
    renameSync(at('..tmp'), at('..data'));
  };
  publish('..1', FORBID_A);
  rmSync(at('policy.cedar'));
  symlinkSync('..data/policy.cedar', at('policy.cedar'));
  await becomes(gateway, '/a', 403);
  publish('..2', FORBID_A.replace('"/a"', '"/b"'));
  rmSync(at('..1'), { recursive: true });
  await t.resolves(becomes(gateway, '/a', 200));
});

t.test("OPA's object results edit the request, the reply and the refusal", needs('opa'), async (t) => {
  const rego = `package envoy.authz
    default allow := {"allowed": false, "http_status": 302, "headers": {"Location": "/login"}, "body": "sign in"}
    allow := {"allowed": true, "headers": {"X-Tenant": "t1"}, "request_headers_to_remove": ["X-Debug"], "response_headers_to_add": {"X-Seen": ["1", "2"]},
      "query_parameters_to_set": {"tenant": "t 1"}, "query_parameters_to_remove": ["debug"], "tier": "targeted", "risk": 12, "rule": "tenants"} if input.parsed_path == ["ok"]`;
  const gateway = await gatewayOf(t, {
    policy: { engine: 'opa', path: 'policy.rego' },
    files: { 'policy.rego': rego },
  });
  const reply = await gateway.send('/%6fk?a=%7e&%64ebug=1&tenant=other', {
    headers: { 'x-tenant': 'other', x_tenant: 'twin', 'x-debug': '1' },
  });
  t.same([reply.headers['x-seen'], gateway.upstream.seen[0].url], ['1, 2', '/ok?a=%7e&tenant=t%201']);
  t.match(gateway.upstream.seen[0].headers, { 'x-tenant': /^t1$/, x_tenant: undefined, 'x-debug': undefined });
  t.has(await gateway.decision(reply), { tier: 'targeted', risk: 12, rules: ['tenants'] });
  t.match(await gateway.send('/other'), { status: 302, text: 'sign in', headers: { location: '/login' } });
});
