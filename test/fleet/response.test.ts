import { randomBytes } from 'node:crypto';
import { jetstream } from '@nats-io/jetstream';
import t from 'tap';
import { metric, post, TOKEN } from '../support/detectors.js';
import { fleetOf, routesTo } from '../support/fleet.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { until, writeFiles } from '../support/scratch.js';
import { sleeper } from '../support/workloads.js';

const NEEDS = needs('nats-server', 'ptrace');
const isGone = (victim) => victim.state() === undefined;
const connected = (...members) =>
  until('NATS', async () =>
    (await Promise.all(members.map((each) => each.metric('custos_nats_connected')))).every(Boolean),
  );

t.test('jobs go to their owner, and notices to every gateway, through an outage', NEEDS, async (t) => {
  const nats = await startNats(t, { users: true });
  const fleet = await fleetOf(t, nats);
  const [shop, bank, till, twinA, twinB] = await Promise.all([1, 2, 3, 4, 5].map(() => sleeper(t)));
  const signals = { generic: { token: TOKEN } };
  const a = fleet.worker('a', { shop: shop.workload, till: till.workload, twin: twinA.workload }, { signals });
  const b = fleet.worker('b', { bank: bank.workload, twin: twinB.workload });
  await Promise.all([a.start(), b.start()]);
  await Promise.all([a.copied(), b.copied()]);
  const routes = [{ path: '/till', workload: 'till' }, ...routesTo('shop', 'bank', 'till', 'twin')];
  const policy = 'permit (principal, action, resource) when { context.risk < 50 && !(context.path like "/admin*") };';
  const start = async (name, options = {}) => {
    const gateway = await fleet.gateway(name, { routes, ...options });
    gateway.write({ 'policy.cedar': policy });
    return gateway.start();
  };
  const [one, pinned, beside] = await Promise.all([
    start('one'),
    start('pinned', { nats: { worker: 'b' } }),
    start('beside', { dataDir: a.log.dataDir }),
  ]);
  const everywhere = (sub, status, gateways = [one, pinned, beside]) =>
    until(`${status} for ${sub}`, async () =>
      (await Promise.all(gateways.map((each) => each.request('/', { sub })))).every((reply) => reply.status === status),
    );

  await t.test('a job reaches the worker that names its workload, with its request', async (t) => {
    const incident = await b.closed(await one.request('/admin/bank/kill'));
    t.has(incident, { workload: 'bank', tier: 'full', status: 'complete', contained: true });
    t.ok(incident.artifacts.some(({ name }) => name === 'requests.jsonl'));
    t.same([await a.incidents(), isGone(bank), isGone(shop)], [[], true, false]);
  });

  await t.test('a job that comes again acts once, also after a crash of its worker', async (t) => {
    const victim = await sleeper(t);
    writeFiles('/', { [bank.workload.pidFile]: `${victim.child.pid}\n` });
    const looks = async () => (await b.incidents()).filter(({ decisions }) => decisions.includes(reply.id));
    const [reply, job] = await nats.client(async (connection) => {
      const heard = connection.subscribe('custos.jobs.worker-b', { max: 1 });
      await connection.flush();
      const reply = await one.request('/admin/bank/look');
      for await (const { data } of heard) return [reply, data];
    });
    await b.closed(reply);
    for (const crash of [false, true]) {
      if (crash) await b.stop('SIGKILL');
      await nats.client((connection) => jetstream(connection).publish('custos.jobs.worker-b', job));
      if (crash) await b.start();
      await until('it to be taken', () =>
        nats.client(async (_, { streams }) => (await streams.info('custos_jobs')).state.messages === 0),
      );
      t.has(await looks(), { length: 1, 0: { tier: 'full', decisions: { length: 1 } } });
    }
  });

  await t.test('where two name it, only a gateway that says which may kill', async (t) => {
    const unsure = await start('unsure', {
      queue: { ...fleet.queue('gateway', { enrolment: 'credential' }), jobTtl: '1s' },
    });
    await unsure.request('/admin/twin/kill');
    t.match(await unsure.says(/is dropped/), /worker-a and worker-b each name this workload\. Set queue\.nats\.worker/);
    t.equal(await unsure.metric('custos_dropped_total{what="capture jobs"}'), 1);
    await unsure.stop();
    await b.closed(await pinned.request('/admin/twin/kill'));
    t.same([isGone(twinA), isGone(twinB)], [false, true]);
  });

  await t.test("each worker's revocations and risks reach all gateways, and one that joins later", async (t) => {
    await everywhere('eve', 200);
    await one.request('/admin/bank/revoke', { sub: 'eve' });
    await one.request('/admin/shop/revoke', { sub: 'mal' });
    t.equal((await post(a.running.urls.admin, '/v1/signals', { risk: 90, principal: { sub: 'rob' } })).status, 202);
    await Promise.all([everywhere('eve', 401), everywhere('mal', 401), everywhere('rob', 403)]);
    const late = await start('late');
    const statusOf = async (sub) => (await late.request('/', { sub })).status;
    t.same(await Promise.all(['eve', 'mal', 'rob', 'ana'].map(statusOf)), [401, 401, 403, 200]);
    await late.stop();
    t.equal((await a.custos('revoke', '--principal', 'mal', '--lift')).code, 0);
    await everywhere('mal', 200);
  });

  await t.test('a second worker of one name stays off the bus, and undoes no revocation', async (t) => {
    const double = await fleet.worker('b', {}).start();
    await until('it to say so', () => /worker-b belongs to another key/.test(double.running.said.stderr));
    await double.stop();
    t.equal((await one.request('/', { sub: 'eve' })).status, 401);
    t.notMatch(double.running.said.stderr, /connected to NATS/);
  });

  await t.test('a gateway on another host turns requests away from a paused workload', async (t) => {
    const statusOf = async () => (await one.request('/till')).status;
    t.equal(await statusOf(), 200);
    t.equal((await a.custos('contain', 'till', '--action', 'pause')).code, 0);
    await until('503', async () => (await statusOf()) === 503);
    t.equal((await a.custos('resume', 'till')).code, 0);
    await until('200', async () => (await statusOf()) === 200);
  });

  await t.test('while NATS is down, requests are served, revocations stand, and a host contains its own', async (t) => {
    await nats.stop();
    await one.stop();
    await one.start();
    t.same([(await one.request()).status, (await one.request('/', { sub: 'eve' })).status], [200, 401]);
    t.has(await a.closed(await beside.request('/admin/till/kill')), { tier: 'full', contained: true });

    const [stale, waiting] = [await one.request('/admin/shop/kill'), await one.request('/admin/twin/other')];
    await until('a backlog', async () => (await one.metric('custos_nats_backlog{what="jobs"}')) === 3);
    t.ok((await one.metric('custos_nats_backlog_age_seconds{what="jobs"}')) > 0);
    t.same([await one.metric('custos_nats_connected'), await a.metric('custos_nats_connected')], [0, 0]);
    const successor = await sleeper(t);
    writeFiles('/', { [shop.workload.pidFile]: `${successor.child.pid}\n` });

    await nats.start();
    t.has(await a.closed(stale), { refused: 'replaced', contained: false }, 'a stale job kills no successor');
    await until('the evidence', async () =>
      (await fleet.incidents()).some(({ decisions }) => decisions.includes(waiting.id)),
    );
    t.same([isGone(successor), await one.metric('custos_nats_backlog{what="jobs"}')], [false, 0]);
  });

  await t.test('without a store, the console says where masters are, and claims no deletion', async (t) => {
    await b.copied();
    const { id } = (await fleet.incidents()).find(({ workload, tier }) => workload === 'bank' && tier === 'full');
    const ivy = await fleet.token('ivy', 'investigator');
    await fleet.grant(ivy, id);
    for (const reply of [
      await fleet.read(ivy, id, 'manifest.json'),
      await fleet.call(ivy, `/v1/incidents/${id}/delete`, { reason: 'why' }),
    ])
      t.match([reply.status, reply.json().message], [409, /only on the disk of worker-b/]);
    t.same(await fleet.faults(), []);
  });

  await t.test('an order without a running worker reaches the fleet too', async (t) => {
    await connected(one, pinned, beside);
    await b.stop();
    t.equal((await b.custos('revoke', '--principal', 'sam')).code, 0);
    await Promise.all([everywhere('sam', 401), everywhere('eve', 401)]);
  });

  await t.test('every process stops, and signs its log, while NATS is silent', async (t) => {
    t.teardown(() => nats.signal('SIGCONT'));
    nats.signal('SIGSTOP');
    await Promise.all([a.stop(), one.stop(), fleet.stop()]);
    for (const { log } of [a, one, fleet]) t.equal((await log.records()).at(-1).type, 'stop');
  });
});

t.test('workers share one budget, and keep to a share of it without NATS', NEEDS, async (t) => {
  const nats = await startNats(t, { users: true });
  const fleet = await fleetOf(t, nats);
  const budget = { rate: 0.00001, burst: 8, identities: 0, reserve: 0 };
  const signals = { generic: { token: TOKEN, rules: [{ when: { risk: 1 }, tier: 'full' }] } };
  const names = ['w0', 'w1', 'w2', 'w3', 'w4', 'w5'];
  const workers = [];
  for (const node of ['a', 'b']) {
    const workloads = await Promise.all(names.map(async (name) => [name, (await sleeper(t)).workload]));
    workers.push(fleet.worker(node, Object.fromEntries(workloads), { budget, signals }));
  }
  await Promise.all(workers.map((each) => each.start()));
  const [a, b] = workers;
  const isReady = async (each) =>
    (await each.metric('custos_budget_shared')) && (await each.metric('custos_budget_workers')) === 2;
  await until('each to know the store and the other', async () => (await isReady(a)) && isReady(b));
  /** Signals about so many workloads at once. Gives how many were captured. */
  const admitted = async (worker, count) => {
    const found = async () =>
      (await worker.incidents()).filter(({ cause, status }) => cause === 'signal' && status !== 'open');
    const before = (await found()).length;
    const signal = (workload) => ({ risk: 60, workload, category: randomBytes(4).toString('hex') });
    await Promise.all(
      names.slice(0, count).map((name) => post(worker.running.urls.admin, '/v1/signals', signal(name))),
    );
    await until('the incidents', async () => (await found()).length === before + count);
    return (await found()).slice(before).filter(({ tier }) => tier === 'full').length;
  };
  const left = () =>
    nats.client(async (_, { streams }) => {
      const stored = await streams.getMessage('KV_custos_budget', { last_by_subj: '$KV.custos_budget.budget' });
      return Math.round(stored.json().captures.tokens);
    });

  t.equal(await admitted(b, 1), 1);
  await until('the charge', async () => (await left().catch(() => 8)) === 7);
  await nats.stop();
  await until('it to notice', async () => (await metric(a.running.urls.admin, 'custos_nats_connected')) === 0);
  t.equal(await admitted(a, 6), 4, 'half of the burst');
  await nats.start();
  await until('those to be charged', async () => (await left().catch(() => 8)) === 3);
  await b.stop();
  await b.start();
  await until('the store', () => isReady(b));
  t.equal(await admitted(b, 6), 3, 'what the other has left');
  await until('the last charge', async () => (await left()) === 0);
  t.has(
    (await b.incidents()).findLast(({ tier }) => tier === 'targeted'),
    { refused: 'budget' },
  );
});
