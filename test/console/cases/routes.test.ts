import { text } from 'node:stream/consumers';
import t from 'tap';
import { ROUTES } from '../../../console/api/server.js';
import { sha256 } from '../../../core/ids.js';
import { keepVersion } from '../../../engines/archive.js';
import { policyVersion } from '../../../engines/version.js';
import { readVerifierKey } from '../../../recorder/keys.js';
import { openProof } from '../../../recorder/verify/record-proof.js';
import { decision } from '../../support/cases.js';
import { consoleOf, WHY } from '../../support/console.js';
import { send, startUpstream } from '../../support/http.js';
import { logIn, rewrite } from '../../support/logs.js';
import { until } from '../../support/scratch.js';

const POLICY = policyVersion([{ name: 'policy.cedar', content: Buffer.from('permit (principal, action, resource);') }]);

const site = await consoleOf(t);
await keepVersion(site.dataDir, POLICY);
const [first, strangers, denied, cause] = await site.decide(
  decision('mallory'),
  decision('stranger'),
  decision('mallory', { verdict: 'deny', source: '203.0.113.9' }),
  decision('mallory', { tier: 'full', policy: POLICY.hash }),
);
await (await site.workerLog()).append({
  type: 'state',
  budget: { identities: {} },
  allowance: { rate: 1e-6, burst: 5 },
  openSince: 0,
});
const target = { runtime: 'process', id: '7' };
const incident = await site.incident(undefined, { decision: cause, opened: { target, windowMs: 2000 } });
const later = await site.incident(undefined, { tier: 'targeted' });
const ana = await site.token('ana', 'investigator');
const get = async (path, token = ana) => (await site.call(token, path)).json();
const ids = async (query) => (await get(`/v1/timeline?${query}`)).entries.map(({ id }) => id);

t.test('each route is for those whom its action is for', async (t) => {
  const tokens = Object.fromEntries(
    await Promise.all(
      ['investigator', 'approver', 'operator', 'visitor'].map(async (role) => [role, await site.token(role, role)]),
    ),
  );
  const expected = {
    view: [undefined, undefined, undefined, 'policy'],
    'evidence.read': ['no-grant', 'policy', 'operator', 'policy'],
    'evidence.release': ['no-grant', 'policy', 'operator', 'policy'],
  };
  const names = { incident: later, artifact: 'core.1', record: first };
  const bodies = { searchArtifact: { text: 'secret' }, exportCase: WHY, verify: {} };
  const routes = ROUTES.filter(
    ({ action, method, operation }) =>
      operation !== 'whoAmI' && expected[action] && (method === 'GET' || bodies[operation]),
  );
  t.ok(routes.length >= 15);
  for (const { path, action, operation } of routes) {
    const rule = async (token) =>
      (
        await site.call(
          token,
          path.replace(/\{(\w+)\}/g, (_, name) => names[name]),
          bodies[operation],
        )
      ).json().rule;
    t.same(
      await Promise.all([undefined, ...Object.values(tokens)].map(rule)),
      ['no-credentials', ...expected[action]],
      path,
    );
  }
  t.same(await site.log.records('evidence.read'), []);
});

t.test('the overview counts decisions, and has the incidents and the budget', async (t) => {
  for (const hours of [1, 24]) {
    const { decisions, minutes, incidents, budgets, notes } = await get(`/v1/overview?hours=${hours}`);
    const sum = (verdict) => decisions.reduce((all, bucket) => all + bucket[verdict], 0);
    t.same([decisions.length, minutes, sum('allow'), sum('deny'), notes], [60, hours, 3, 1, []]);
    t.same(
      incidents.map(({ id }) => id),
      [later, incident],
    );
    t.same(
      budgets.map(({ worker, captures, burst }) => [worker, Math.round(captures), burst]),
      [['worker', 4, 5]],
    );
  }
});

t.test('incidents are listed in pages, and one has its cause, its custody and my grant', async (t) => {
  const page = await get('/v1/incidents?limit=1');
  t.has(
    [page.incidents, await get(`/v1/incidents?after=${encodeURIComponent(page.next)}`)],
    [[{ id: later }], { incidents: [{ id: incident }] }],
  );
  t.same((await get('/v1/incidents?tier=full')).incidents.length, 1);
  const grant = await site.grant(ana, incident);
  t.match(await get(`/v1/incidents/${incident}`), {
    windowMs: 2000,
    target: 'process 7',
    causes: [{ kind: 'allow', words: /^GET .orders +mallory/, record: { id: cause } }],
    custody: [{ words: 'ana asks for a grant: case 7' }, { words: /^second approves/ }],
    artifacts: [{ name: 'core.1', sha256: sha256('a secret'), class: 'default' }],
    grant: { id: grant },
  });
  t.equal((await get(`/v1/incidents/${incident}`, site.approver)).grant, undefined);
});

t.test('the timeline takes a start, filters and pages', async (t) => {
  for (const [query, expected] of Object.entries({
    [`id=${incident}&type=decision`]: [first, denied, cause],
    [`incident=${incident}&verdict=deny`]: [denied],
    [`id=${incident}&type=decision&links=none`]: [],
    'principal=stranger': [strangers],
    'principal=stranger&issuer=elsewhere': [],
    'principal=mallory&address=203.0.113.9': [denied],
    [`token=${sha256('mallory').toUpperCase()}&type=decision&order=newest`]: [cause, denied, first],
    'type=decision&until=2020-01-01T00:00:00Z': [],
  }))
    t.same(await ids(query), expected, query);
  const page = await get('/v1/timeline?type=decision&limit=3');
  t.same(await ids(`type=decision&after=${encodeURIComponent(page.next)}`), [cause]);
  t.match(page, { entries: [{ id: first, kind: 'allow', words: /mallory/ }], graph: { nodes: Array } });
});

t.test('a bad address gets its reason', async (t) => {
  for (const [path, status, message] of [
    ['overview?hours=0', 400, /^hours/],
    ['overview?hours=99999', 400, /^hours/],
    ['timeline?limit=5001', 400, /from 1 to 5000/],
    ['timeline?since=yesterday', 400, /is no time/],
    ['timeline?after=x', 400, /./],
    ['timeline?principal=a&principal=b', 400, /^principal/],
    ['timeline?colour=red', 400, /colour/],
    ['timeline?id=gateway-999', 400, /no record "gateway-999"/],
    ['incidents/20200101-000000-000000000000', 404, /no incident/],
    ['records/gateway-999', 404, /no record/],
    ['records/..%2Fkeys-1', 400, /not the id of a record/],
  ]) {
    const reply = await site.call(ana, `/v1/${path}`);
    t.match([reply.status, reply.json()], [status, { message }], path);
  }
});

t.test('a record comes with its policy, and a proof that holds alone', async (t) => {
  const detail = await get(`/v1/records/${cause}`);
  t.match(detail, {
    incidents: [incident],
    policy: { files: [{ name: 'policy.cedar', text: /^permit/ }] },
    proof: { status: 'proven' },
  });
  t.same(JSON.parse(openProof(detail.proof.text, [readVerifierKey(site.keysDir, 'gateway')]).line), detail.record);
  t.match(await get(`/v1/records/${first}`), { policy: { problem: /missing/ } });
});

t.test('the logs verify, until one is rewritten with its own key', async (t) => {
  const checked = (after = '') =>
    until('a check', async () => {
      const { at, results } = (await site.call(ana, '/v1/verify', {})).json();
      return at > after && results;
    });
  t.same(
    (await checked()).map(({ name, ok }) => [name, ok]).sort(),
    ['console', 'gateway', 'vault', 'worker'].map((name) => [name, true]),
  );
  await site.witnessed('gateway', 6);
  rewrite(logIn(site.folder), (lines) => lines.map((line) => line.replace('"deny"', '"allow"')));
  await site.recorded('alarm.raised');
  t.match(
    (await get('/v1/overview')).integrity.results[0],
    { name: 'gateway', ok: false, detail: /^alarm/ },
    'at once',
  );
  t.match(await get(`/v1/records/${denied}`), {
    proof: { status: 'failed', reason: /witnessed/ },
  });
  t.match((await checked(new Date().toISOString()))[1], { name: 'gateway', ok: false, detail: /console witnessed/ });
});

t.test("the console's forwarder loses nothing to an outage or a restart", async (t) => {
  const [taken, receiver] = [new Set(), { status: 503 }];
  const { url } = await startUpstream(t, async (request, response) => {
    const lines = (await text(request).catch(() => '')).split('\n').filter(Boolean);
    if (receiver.status === 200) for (const line of lines) taken.add(JSON.parse(line).metadata.uid);
    response.writeHead(receiver.status).end();
  });
  const site = await consoleOf(t, { console: { forward: { url, interval: '10ms' } } });
  const metric = async (name) =>
    Number(new RegExp(`^custos_forward_${name} (.*)`, 'm').exec((await send(site.url(), '/metrics')).text)[1]);
  await site.decide(decision('ana'), decision('bo'));
  await until('a failure', () => metric('failures_total'));
  t.same([await metric('records_total'), (await metric('behind_records')) >= 4], [0, true]);
  await site.stop();
  receiver.status = 200;
  await site.start();
  const all = [...(await logIn(site.folder).records()), ...(await site.log.records())];
  await until('all to arrive', () => all.every(({ id }) => taken.has(id)));
  await until('all to be counted', async () => (await metric('records_total')) >= all.length);
  t.equal(await metric('missed_total'), 0);
});
