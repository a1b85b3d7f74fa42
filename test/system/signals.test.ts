import { once } from 'node:events';
import { appendFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { now } from '../../core/clock.js';
import { sha256 } from '../../core/ids.js';
import { shareOf } from '../../worker/admission/share.js';
import { MAX_OPEN_INCIDENTS } from '../../worker/incidents/responder.js';
import { authority } from '../support/certificates.js';
import { withFault } from '../support/custos.js';
import { eveEvent, falcoAlert, metric, post, TOKEN, tetragonKill } from '../support/detectors.js';
import { send, startUpstream } from '../support/http.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { BOTH, embeddedSiteOf, siteOf } from '../support/site.js';
import { generatedId, makeLink, processVictim, runcVictim, sleeper } from '../support/workloads.js';

const RUNC = needs('root', 'runc');
const PTRACE = needs('ptrace');
const FALCO = '/v1/signals/falco';
const NOTHING = { runtime: 'process', pidFile: 'none' };

/** The bytes that a signal's record points to, once their batch is sealed. */
async function rawOf(site, { raw }) {
  const batch = await site.read({ id: raw.batch }, 'alerts.jsonl');
  return batch.subarray(raw.offset, raw.offset + raw.size);
}

t.test('every endpoint needs its token or a certificate, and each refusal is counted', needs('openssl'), async (t) => {
  const [ours, other] = [authority(t), authority(t, 'Other CA')];
  const site = await siteOf(t, NOTHING, {
    files: { token: 'first+token/from=a-file\r\n' },
    worker: {
      tls: { ...ours.issue('/CN=worker').files, clientCa: ours.file },
      holds: { token: 'the-playbook-has-its-own' },
    },
    signals: { falco: { token: TOKEN, clients: 'falco' }, generic: { tokenFile: 'token', rate: 1 } },
  });
  const worker = await site.start('worker');
  const call = async (path, body, more) =>
    (await post(worker.urls.admin, path, body, { ca: ours.ca, headers: {}, ...more })).status;
  const [alert, signal] = [falcoAlert('host'), { risk: 1, principal: 'ana' }];
  const as = ({ cert, key }) => ({ cert, key });
  const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

  for (const [status, ...request] of [
    [202, `${FALCO}?token=${TOKEN}`, alert],
    [202, FALCO, alert, { ...bearer(TOKEN), method: 'PUT' }],
    [202, FALCO, alert, as(ours.issue('/CN=falco'))],
    [202, FALCO, alert, as(ours.issue('/CN=x', 'DNS:falco'))],
    [202, '/v1/signals?token=first+token/from=a-file', signal],
    [401, FALCO, alert],
    [401, `${FALCO}?token=`, alert],
    [401, FALCO, alert, as(ours.issue('/CN=stranger'))],
    [401, FALCO, alert, as(other.issue('/CN=falco'))],
    [401, '/v1/signals', signal, bearer(TOKEN)],
    [401, '/v1/signals', signal, as(ours.issue('/CN=falco'))],
    [401, '/v1/holds', { workload: 'shop' }, bearer(TOKEN)],
    [404, '/v1/admission', {}, bearer(TOKEN)],
    [400, FALCO, '10:00:00.1: Critical A shell was spawned', bearer(TOKEN)],
    [400, FALCO, {}, bearer(TOKEN)],
    [413, FALCO, Buffer.alloc(2 ** 20 + 1), bearer(TOKEN)],
    [413, FALCO, Buffer.alloc(2 ** 20 + 1), { headers: { ...bearer(TOKEN).headers, 'transfer-encoding': 'chunked' } }],
  ])
    t.equal(
      await call(...request).catch(({ code }) => (status === 413 && /EPIPE|ECONNRESET/.test(code) ? 413 : code)),
      status,
      `${status} for ${request[0]}`,
    );

  site.write({ token: 'the-second-token-from-a-file' });
  t.equal(await call('/v1/signals', signal, bearer('first+token/from=a-file')), 401);
  const second = bearer('the-second-token-from-a-file');
  const flood = await Promise.all(
    Array.from({ length: 40 }, (_, n) => call('/v1/signals', { ...signal, session: `s${n}` }, second)),
  );
  t.same([...new Set(flood)].sort(), [202, 429]);
  t.equal(await call('/v1/signals', { ...signal, risk: 99 }, second), 202, 'another severity has its own rate');

  const refused = (reason) =>
    metric(worker.urls.admin, `custos_signals_refused_total{detector="falco",reason="${reason}"}`, { ca: ours.ca });
  t.same(await Promise.all(['unauthenticated', 'not-json', 'malformed', 'too-large'].map(refused)), [4, 1, 1, 2]);
  await worker.stop();
  t.match(worker.said.stderr, /json_output/);
  t.notMatch(worker.said.stderr + readFileSync(site.workerLog.first), /a-token-for|from.a-file/);
  const dropped = await site.workerLog.records('dropped');
  t.equal(
    dropped.filter(({ what }) => what === 'falco alerts: unauthenticated').reduce((sum, { count }) => sum + count, 0),
    4,
  );
});

t.test(
  'an alert that is stale, or has no single target, is recorded with its exact bytes and harms nothing',
  RUNC,
  async (t) => {
    const prefix = generatedId().slice(0, 12);
    const before = now();
    const victim = await runcVictim(t, { id: prefix + generatedId().slice(12) });
    const [lookalike, plain] = [
      await runcVictim(t, { id: prefix + generatedId().slice(12) }),
      await runcVictim(t, { id: generatedId() }),
    ];
    const signals = {
      falco: {
        token: TOKEN,
        rules: [
          { when: { rule: 'Noise' }, tier: 'routine' },
          { when: { severity: 'high' }, tier: 'full', contain: 'kill' },
        ],
      },
    };
    const site = await siteOf(
      t,
      {},
      { signals, workloads: { shop: victim.workload, lookalike: lookalike.workload, plain: plain.workload } },
    );
    const worker = await site.start('worker');
    const alerts = {
      host: falcoAlert('host'),
      'no-target': JSON.stringify({ rule: 'Audit', priority: 'Critical' }, null, 2),
      'unknown-target': falcoAlert(generatedId()),
      'ambiguous-target': falcoAlert(prefix),
      replaced: falcoAlert(plain.id, { time: before - 100 }),
      expired: falcoAlert(plain.id, { time: before - 600_000, rule: 'Old' }),
      'no-rule': falcoAlert(plain.id, { priority: 'Warning' }),
    };
    for (const alert of [
      ...Object.values(alerts),
      falcoAlert(plain.id, { rule: 'Noise' }),
      falcoAlert(plain.id.slice(0, 11)),
    ])
      await post(worker.urls.admin, FALCO, alert);
    await worker.stop();

    const records = await site.workerLog.records('signal');
    t.equal(records.length, 9);
    for (const [outcome, alert] of Object.entries(alerts)) {
      const record = records.find(({ raw }) => raw.sha256 === sha256(alert));
      t.same([record.outcome, String(await rawOf(site, record))], [outcome, alert]);
    }
    t.same(
      [await site.incidents(), [victim, lookalike, plain].map((each) => each.isAlive())],
      [[], [true, true, true]],
    );
    t.equal((await site.custos('incidents')).stdout, 'No incidents.\n');
    t.has((await site.custos('incidents', '--all', '--json')).lines()[0], { cause: 'alerts', status: 'complete' });
    t.equal((await site.custos('verify')).code, 0);
  },
);

t.test('repeats are merged, distinct signals escalate, and a restarted container is a new matter', RUNC, async (t) => {
  const victim = await runcVictim(t, { id: generatedId() });
  const rules = [
    { name: 'agreed', when: { agree: { signals: 2, within: '1m' } }, tier: 'full', contain: 'kill' },
    { when: { severity: 'critical' }, tier: 'full', contain: 'kill' },
    { tier: 'targeted' },
  ];
  const signals = {
    falco: { token: TOKEN, merge: '1m', rules },
    generic: { token: TOKEN, rules: [{ tier: 'targeted' }] },
  };
  const site = await siteOf(t, { ...victim.workload, memory: 'core' }, { signals });
  const worker = await site.start('worker');
  const falco = (more) => post(worker.urls.admin, FALCO, falcoAlert(victim.id, more));
  for (let n = 0; n < 5; n++) await falco({ priority: 'Warning' });
  const first = await site.closed();
  t.has(first, { tier: 'targeted', status: 'complete', contained: false });
  t.match(String(await site.read(first, 'alerts.jsonl')), /^\{.*"evt.time":1767607200123456789.*\}\n$/);

  await post(worker.urls.admin, '/v1/signals', { category: 'egress', workload: 'shop' });
  await falco({ priority: 'Warning' });
  const second = await site.closed(({ contained }) => contained);
  t.has((await site.steps(second))[0], {
    rule: 'agreed',
    detail: 'falco: Shell in container',
    charged: shareOf('workload', 'shop'),
  });
  t.has(
    (await site.workerLog.records('signal')).find(({ id }) => id === second.signals[0]),
    { workload: 'shop', container: victim.id, outcome: 'acted' },
  );

  for (const _ of [1, 2]) {
    victim.remove();
    Object.assign(victim, await victim.start());
    await falco();
    await victim.died();
  }
  await worker.stop();
  t.has(await site.workerLog.records('signal.repeated'), [{ signal: first.signals[0], repeats: 4 }]);
});

t.test('a storm of 10,000 alerts does not stand before a critical one', RUNC, async (t) => {
  const [noisy, victim] = [await runcVictim(t, { id: generatedId() }), await runcVictim(t, { id: generatedId() })];
  const rules = [{ when: { killed: true }, tier: 'full', contain: 'kill' }, { tier: 'targeted' }];
  const workloads = { noisy: noisy.workload, shop: { ...victim.workload, memory: 'core', window: '30s' } };
  const site = await siteOf(t, {}, { signals: { tetragon: { file: 'tetragon.log', rules } }, workloads });
  const worker = await site.start('worker');
  const noise = (n) =>
    tetragonKill(n % 2 ? noisy.id : generatedId(), n)
      .replace('SIGKILL', 'POST')
      .replace('no-shadow', `policy-${n}`);
  site.write({
    'tetragon.log': Array.from({ length: 10_000 }, (_, n) => noise(n)).join('') + tetragonKill(victim.id, 1),
  });
  await victim.died();
  await worker.stop();

  const records = await site.workerLog.records();
  const signals = records.filter(({ type }) => type === 'signal');
  const frozen = records.find(({ type }) => type === 'hold.active');
  t.equal(signals.length, 10_001);
  t.ok(
    signals.filter(({ seq }) => seq < frozen.seq).length < 5000,
    'it overtook most of those that were written before it',
  );
  const gathered = (await site.incidents()).filter(({ workload }) => workload === 'noisy');
  t.ok(gathered.length > 0 && gathered.length < 500, 'alerts about one instance share incidents');
  t.ok(noisy.isAlive());
});

for (const [order, account] of Object.entries({
  'before the trap reports it': (write) => write(),
  'after the container has gone': async (write, victim) => victim.died().then(write),
})) {
  t.test(`Tetragon's account of its kill, ${order}, and the post-mortem are one incident`, RUNC, async (t) => {
    const victim = await runcVictim(t, { id: generatedId() });
    const site = await siteOf(
      t,
      { ...victim.workload, trap: true },
      { signals: { tetragon: { file: 'tetragon.log' } }, files: { 'tetragon.log': '' } },
    );
    const worker = await site.start('worker');
    const planted = await victim.plant();
    const event = tetragonKill(victim.id, victim.pid);
    const written = account(() => appendFileSync(join(site.folder, 'tetragon.log'), event), victim);
    process.kill(victim.pid, 'SIGKILL');
    await written;
    const incident = await site.closed();
    await worker.stop();
    t.has(await site.incidents(), { length: 1, 0: { cause: 'trap', status: 'complete', signals: { length: 1 } } });
    t.same([await site.recovered(incident, planted), String(await site.read(incident, 'alerts.jsonl'))], [BOTH, event]);
    t.equal((await site.steps(incident))[0].charged, shareOf('workload', 'shop'));
  });
}

t.test('a child that Tetragon killed is captured with the rest', RUNC, async (t) => {
  const victim = await runcVictim(t, { id: generatedId() });
  const rules = [{ when: { killed: true }, tier: 'full' }];
  const site = await siteOf(
    t,
    { ...victim.workload, trap: true },
    { signals: { tetragon: { file: 'tetragon.log', rules } }, files: { 'tetragon.log': '' } },
  );
  await site.start('worker');
  const script =
    "globalThis.s = Buffer.from('5ec2e70ff1ce'.repeat(2), 'hex').toString('base64'); console.log(); setInterval(() => {}, 1e3)";
  await victim.order(
    'run',
    `return new Promise((up) => spawn('/node', ['-e', ${JSON.stringify(script)}]).stdout.once('data', () => up()))`,
  );
  const child = Number(readFileSync(`/proc/${victim.pid}/task/${victim.pid}/children`, 'utf8'));
  process.kill(child, 'SIGKILL');
  appendFileSync(join(site.folder, 'tetragon.log'), tetragonKill(victim.id, child));
  const incident = await site.closed();
  t.ok(
    (await site.read(incident, `core.${child}`)).includes(
      Buffer.from('5ec2e70ff1ce'.repeat(2), 'hex').toString('base64'),
    ),
  );
  t.equal(await victim.order('pid'), 1);
});

t.test(
  "on the host's network, a connection is its socket's owner's; EVE may come on a private socket",
  PTRACE,
  async (t) => {
    const [victim, other] = [await processVictim(t), await processVictim(t)];
    const [planted, others] = [await victim.plant(), await other.plant()];
    const rules = [
      { when: { rule: 7, end: 'destination' }, tier: 'full', contain: 'kill' },
      { tier: 'targeted', contain: 'kill' },
    ];
    const site = await siteOf(
      t,
      {},
      {
        signals: { suricata: { socket: 'eve.sock', rules, merge: '0s' } },
        workloads: { shop: victim.workload, other: other.workload },
      },
    );
    await site.start('worker');
    t.equal(statSync(join(site.folder, 'eve.sock')).mode & 0o777, 0o600);
    const socket = connect(join(site.folder, 'eve.sock'));
    t.teardown(() => socket.destroy());
    await once(socket, 'connect');
    const [here, there] = [
      ['127.0.0.1', planted.port],
      ['127.0.0.1', others.port],
    ];
    socket.write(
      eveEvent('alert', ['192.0.2.9', 1], ['127.0.0.1', 1], { signature_id: 7 }) +
        eveEvent('alert', there, here, { signature_id: 8 }),
    );
    await until(
      'both ends to be captured',
      async () => (await site.incidents()).filter(({ status }) => status === 'complete').length === 2,
    );
    t.has(await site.incidents(), [{ withheld: 'both-ends' }, { withheld: 'both-ends' }]);
    t.equal((await site.workerLog.records('signal')).filter(({ outcome }) => outcome === 'unknown-target').length, 1);
    socket.write(eveEvent('alert', there, here, { signature_id: 7 }));
    const incident = await site.closed(({ contained }) => contained);
    t.same([incident.workload, await site.recovered(incident, planted), other.isAlive()], ['shop', BOTH, true]);
  },
);

t.test(
  'a generic signal tells its outcome, and its risk reaches the policy, outlives a restart and can be lowered',
  PTRACE,
  async (t) => {
    const victim = await processVictim(t);
    const site = await embeddedSiteOf(t, victim.workload, {
      files: { 'policy.cedar': 'permit (principal, action, resource) when { context.risk < 50 };' },
      signals: {
        generic: { token: TOKEN, rules: [{ when: { risk: 90 }, tier: 'full', contain: 'kill', dryRun: true }] },
      },
    });
    let worker = await site.start('worker');
    const signal = async (body) => (await post(worker.urls.admin, '/v1/signals', body)).json();
    const riskOf = async (sub) => (await site.decision({ id: await site.request('/', { sub }) })).risk;
    await signal({ risk: 60, principal: 'ana' });
    await signal({ risk: 70, principal: 'bob', ttl: 1 });
    await until('the risk to reach the gateway', async () => (await riskOf('ana')) === 60);
    await until("bob's risk to expire", async () => (await riskOf('bob')) === undefined);
    await worker.stop();
    site.write({ 'data/notices/identities.json': { revoked: {}, risks: {} } });
    await until('the gateway to see the empty file', async () => (await riskOf('ana')) === undefined);
    worker = await site.start('worker');
    await until('the worker to restate it', async () => (await riskOf('ana')) === 60);
    await signal({ risk: 0, principal: 'ana' });
    await until('the risk to be lowered', async () => (await riskOf('ana')) === 0);
    t.same((await site.custos('restraints', '--json')).lines(), []);

    await until('an outcome', async () =>
      /Did you mean "shop"/.test((await signal({ risk: 95, workload: 'shpo' })).reason),
    );
    const { incident } = await until('an incident', () =>
      signal({ risk: 95, workload: 'shop' }).then((told) => told.incident && told),
    );
    t.has(await site.closed(({ id }) => id === incident), {
      tier: 'full',
      status: 'complete',
      contained: false,
      withheld: 'dry-run',
      wouldContain: ['kill'],
    });
    t.ok(victim.isAlive());
    t.same(Object.keys((await send(worker.urls.admin, '/openapi.json')).json().paths).slice(0, 2), [
      '/v1/holds',
      '/v1/signals',
    ]);
  },
);

t.test('an alert that was answered is in the vault after a crash', async (t) => {
  const site = await siteOf(t, NOTHING, { signals: { falco: { token: TOKEN } } });
  const worker = await site.start('worker');
  const alert = falcoAlert('host');
  await post(worker.urls.admin, FALCO, alert);
  const record = await site.recorded('signal');
  await worker.stop('SIGKILL');
  await (await site.start('worker')).stop();
  t.equal(String(await rawOf(site, record)), alert);
});

t.test(
  'a connection from one of two instances, which cannot be told apart, does not cost its victim',
  needs('root'),
  async (t) => {
    const { near, far } = await makeLink(t);
    const [app, sidecar, db] = await Promise.all([near, near, far].map((network) => sleeper(t, network)));
    const site = await siteOf(
      t,
      {},
      {
        route: {},
        files: { 'eve.json': '' },
        signals: { suricata: { file: 'eve.json', rules: [{ tier: 'targeted', contain: 'kill' }] } },
        workloads: { app: app.workload, sidecar: sidecar.workload, db: db.workload },
      },
    );
    await site.start('worker');
    appendFileSync(
      join(site.folder, 'eve.json'),
      eveEvent('alert', ['10.77.0.1', 40000], ['10.77.0.2', 5432], { signature_id: 1 }),
    );
    t.has([await site.closed(), db.state()], [{ workload: 'db', withheld: 'both-ends' }, 'S']);
  },
);

t.test('incidents that wait for a webhook hold up neither their like nor a more severe signal', PTRACE, async (t) => {
  const victim = await sleeper(t);
  const waiting = [];
  let answering = false;
  const receiver = await startUpstream(t, (_, response) => (answering ? response.end() : waiting.push(response)));
  const rules = [
    { when: { severity: 'high' }, tier: 'targeted', contain: 'kill' },
    { tier: 'targeted', contain: 'webhook' },
  ];
  const site = await siteOf(t, victim.workload, {
    files: { secret: TOKEN },
    worker: { webhook: { url: receiver.url, secretFile: 'secret' } },
    signals: { generic: { token: TOKEN, rules } },
  });
  const { urls } = await site.start('worker');
  const signal = (body) => post(urls.admin, '/v1/signals', body);
  const count = MAX_OPEN_INCIDENTS.info + 20;
  await Promise.all(Array.from({ length: count }, (_, n) => signal({ category: 'noise', principal: `u${n}` })));
  await until('the room to be taken', () => waiting.length >= MAX_OPEN_INCIDENTS.info);
  await signal({ category: 'shell', severity: 'high', workload: 'shop' });
  await victim.exited;
  t.ok((await metric(urls.admin, 'custos_signals_waiting')) > 0, 'the kill has overtaken those that wait');
  answering = true;
  for (const response of waiting.slice(1)) response.end();
  await until('the rest to be handled', async () => (await metric(urls.admin, 'custos_signals_waiting')) === 0);
  t.same(await site.workerLog.records('action.failed'), [], 'with the oldest incident still waiting');
  waiting[0].end();
});

t.test('a crash between a signal and its incident leaves a true record, and the next start acts', PTRACE, async (t) => {
  const [first, second, third, fourth] = await Promise.all([1, 2, 3, 4].map(() => sleeper(t)));
  const workloads = {
    first: { ...first.workload, window: '30s' },
    second: { ...second.workload, window: '30s' },
    third: third.workload,
    fourth: { ...fourth.workload, window: '200ms' },
  };
  const signals = { generic: { token: TOKEN, rules: [{ tier: 'full', contain: 'kill' }] } };
  const site = await siteOf(t, {}, { route: {}, signals, workloads });
  const alert = (workload) => JSON.stringify({ category: 'shell', workload });
  const incidentOf = (name) => site.closed(({ workload }) => workload === name);
  /** Each worker first finishes what the one before it left of the `earlier` workload. */
  const crash = async (workload, step, earlier?) => {
    const worker = await site.start('worker', withFault(`SIGKILL ${step}`));
    if (earlier) await incidentOf(earlier);
    await post(worker.urls.admin, '/v1/signals', alert(workload)).catch(() => {});
    await worker.exited;
  };

  await crash('first', 'before full,incident.opened');
  t.same([await site.incidents(), first.state()], [[], 'S']);
  await crash('second', 'after acted', 'first');
  await crash('third', 'after acted', 'second');
  for (const name of ['first', 'second']) {
    const incident = await incidentOf(name);
    t.has(incident, { tier: 'full', status: 'complete', contained: true, release: 'capture-complete' }, name);
    t.equal(String(await site.read(incident, 'alerts.jsonl')), `${alert(name)}\n`);
  }

  third.child.kill('SIGKILL');
  await third.exited;
  const successor = await sleeper(t);
  writeFileSync(third.workload.pidFile, `${successor.child.pid}`);
  await crash('fourth', 'before full,incident.opened', 'third');
  t.match(
    [await incidentOf('third'), successor.state()],
    [{ contained: false, withheld: 'not-found', missing: [{ reason: /stopped before it had acted/ }] }, 'S'],
  );

  await fourth.exited;
  await until('the guard to finish', () => !site.guardPid());
  await crash('nothing', 'before alerts,incident.opened', 'fourth');
  t.has(await incidentOf('fourth'), { contained: true, status: 'failed' });
  await (await site.start('worker')).stop();

  const [records, all] = [await site.workerLog.records(), await site.everything()];
  t.same(
    new Set(all.flatMap(({ id, status }) => (status === 'open' ? [] : id))),
    new Set(records.flatMap(({ incident }) => incident ?? [])),
    'every incident that a record names was opened and closed',
  );
  t.same(
    all.flatMap((each) => each.signals),
    records.filter(({ outcome }) => outcome === 'acted').map(({ id }) => id),
    'and each signal that says it acted has one incident',
  );
  t.equal(all.filter(({ cause, artifacts }) => cause === 'alerts' && artifacts.length === 1).length, 5);
});
