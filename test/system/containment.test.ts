import { createHmac } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { sourceNetwork } from '../../core/addresses.js';
import { shareOf } from '../../worker/admission/share.js';
import { isolate } from '../../worker/containment/isolate.js';
import { identify, readStat, withDescendants } from '../../worker/host/processes.js';
import { sendOrder } from '../../worker/orders.js';
import { withFault } from '../support/custos.js';
import { post, TOKEN } from '../support/detectors.js';
import { send, startUpstream } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { BOTH, embeddedSiteOf, has, siteOf } from '../support/site.js';
import {
  compile,
  inNetwork,
  isFrozen,
  makeLink,
  makeNetwork,
  processVictim,
  runcVictim,
  sleeper,
  startProgram,
  victimIn,
} from '../support/workloads.js';

const PTRACE = needs('ptrace');
const RUNC = needs('root', 'runc');
const tripwire = (contain, more = {}) => ({
  workload: 'shop',
  capture: [{ when: { path: '/admin/kill' }, tier: 'full', contain, ...more }],
});
const statusAt = async (site, claims = {}) =>
  (await send((await site.gateway()).url, '/', { headers: await bearer(claims) })).status;
const restraints = async (site) => (await site.custos('restraints', '--json')).lines();

const heldAt = (site) => Object.keys(JSON.parse(readFileSync(join(site.dataDir, 'notices/held.json'), 'utf8')));

/** A site whose signals name their tier and action as their category, with its worker started. */
async function signalled(t, workloads) {
  const rules = [
    ...['pause', 'isolate', 'revoke'].map((contain) => ({ when: { category: contain }, tier: 'targeted', contain })),
    { when: { category: 'cut-off' }, tier: 'full', contain: 'isolate' },
    { tier: 'full' },
  ];
  const signals = { generic: { token: TOKEN, merge: '1m', rules } };
  const site = await siteOf(t, {}, { route: {}, workloads, signals, budget: { rate: 1000, burst: 1000 } });
  let worker = await site.start('worker');
  return {
    ...site,
    signal: (body) => post(worker.urls.admin, '/v1/signals', body),
    /** Without a process for each order, so that a test can give one within a second of a signal. */
    order: (kind, order = {}) => sendOrder(site.dataDir, kind, { operator: 'ana', ...order }),
    async restart() {
      await worker.stop();
      worker = await site.start('worker');
    },
  };
}

/** The places of an incident's steps in the log, by type or by action. */
async function placesIn(site, incident) {
  const steps = await site.steps(incident);
  return (name) => steps.findIndex(({ type, action, collector }) => (action ?? collector ?? type) === name);
}

t.test(
  'pause: it stays frozen across a restart of the worker, with 503 at the gateway, until it is resumed',
  RUNC,
  async (t) => {
    const victim = await runcVictim(t);
    const planted = await victim.plant();
    const site = await embeddedSiteOf(t, victim.workload, { route: tripwire('pause') });
    const worker = await site.start('worker');
    await site.request('/');
    await victim.order('tick');
    const incident = await site.closed(await site.request('/admin/kill'));
    t.has(incident, { status: 'complete', contained: true, actions: [{ action: 'pause' }] });
    t.same([await site.recovered(incident, planted), isFrozen(victim.pid), await statusAt(site)], [BOTH, true, 503]);
    t.ok(victim.lastTick() <= Date.parse(incident.times.held) + 3, 'it never ran between the capture and the pause');
    await worker.stop();
    await (await site.start('worker')).stop();
    await site.start('worker');
    t.same(await restraints(site), [{ kind: 'paused', workload: 'shop', id: victim.id, incident: incident.id }]);
    t.has(await site.contain('--action', 'none'), { status: 'complete' });
    t.ok(isFrozen(victim.pid), 'another capture does not end the pause');
    t.has(await site.custos('resume', 'shop'), { code: 0, stdout: `shop (${victim.id}) is running again.\n` });
    t.same([await victim.order('echo'), await restraints(site)], ['still connected', []]);
    await until('requests to pass again', async () => (await statusAt(site)) === 200);
    victim.runc('pause', victim.id);
    t.has(
      [await site.custos('resume', 'shop'), isFrozen(victim.pid)],
      [{ code: 1 }, true],
      "someone else's pause is left alone",
    );
  },
);

t.test('pause: the guard keeps it if the worker dies, and it needs no worker to be undone', PTRACE, async (t) => {
  const victim = await processVictim(t);
  const site = await embeddedSiteOf(t, { ...victim.workload, window: '1s' }, { route: tripwire('pause') });
  await site.request('/');
  const worker = await site.start('worker', withFault('SIGKILL after hold.active'));
  await site.request('/admin/kill');
  await worker.exited;
  await until('the guard to finish', () => !site.guardPid());
  t.equal(readStat(victim.pid).state, 'T');
  t.equal((await site.custos('resume', 'shop')).code, 0);
  t.has(await site.incidents(), [{ contained: true, actions: [{ action: 'pause', note: 'by the guard' }] }]);
  t.equal(await victim.order('pid'), victim.pid);
});

const RAW_SEND = `#include <linux/if_packet.h>
#include <net/if.h>
#include <sys/socket.h>
int main(void) {
  char frame[64] = {-1, -1, -1, -1, -1, -1, 2, 0, 0, 0, 0, 1, 0x88, 0xb5};
  struct sockaddr_ll to = {AF_PACKET, 0, if_nametoindex("eth0")};
  int fd = socket(AF_PACKET, SOCK_RAW, 0);
  for (int n = 0; n < 100; n++) sendto(fd, frame, sizeof frame, 0, (void *)&to, sizeof to);
}`;

t.test(
  'isolate: no packet passes, the connection stays, and it carries on after the resume',
  needs('root', 'runc', 'nft', 'gcc'),
  async (t) => {
    const { near, far } = await makeLink(t);
    const [peer, victim] = [await victimIn(t, near), await runcVictim(t, { network: far })];
    await peer.order('serve', 7000);
    await victim.order('dial', '10.77.0.1 7000');
    const site = await embeddedSiteOf(t, victim.workload, { route: tripwire('isolate') });
    await site.start('worker');
    const incident = await site.closed(await site.request('/admin/kill'));
    t.has(incident, { status: 'complete', contained: true, actions: [{ action: 'isolate', note: undefined }] });
    const place = await placesIn(site, incident);
    t.ok(place('sockets') < place('isolate') && place('isolate') < place('thawed'));

    const arrived = () => JSON.parse(inNetwork(near, 'ip', '-j', '-s', 'link', 'show', 'wire'))[0].stats64.rx.packets;
    const [before, rawSend] = [arrived(), compile(t, RAW_SEND)];
    await victim.order('say', 'from inside');
    inNetwork(far, rawSend);
    t.same([arrived(), await victim.order('heard'), await statusAt(site)], [before, null, 503]);
    t.match(inNetwork(far, 'ss', '-tn'), /ESTAB .*10\.77\.0\.1:7000/);

    t.has((await site.custos('resume', 'shop', '--json')).lines(), [{ undone: ['isolate'] }]);
    await until('the echo', async () => (await victim.order('heard')) === 'from inside');
    inNetwork(far, rawSend);
    t.ok(arrived() >= before + 100);
    t.equal(inNetwork(far, 'nft', 'list', 'tables'), '');
  },
);

t.test(
  'isolate comes during the capture and the kill after it, and CRIU is not disturbed',
  needs('root', 'runc', 'nft', 'criu'),
  async (t) => {
    const victim = await runcVictim(t);
    const planted = await victim.plant();
    const site = await embeddedSiteOf(t, victim.workload, { route: tripwire(['kill', 'isolate', 'revoke']) });
    await site.start('worker');
    const incident = await site.closed(await site.request('/admin/kill'));
    const place = await placesIn(site, incident);
    t.same(
      [
        has(incident, /^checkpoint/),
        await site.recovered(incident, planted),
        incident.actions.filter(({ failure }) => failure),
      ],
      [true, BOTH, []],
    );
    for (const action of ['isolate', 'revoke'])
      t.ok(place('sockets') < place(action) && place(action) < place('capture.finished'), action);
    t.ok(place('capture.finished') < place('kill'));
  },
);

t.test("the host's network is never cut off", needs('ptrace', 'nft'), async (t) => {
  const victim = await processVictim(t);
  const site = await siteOf(t, victim.workload);
  const { code, lines } = await site.custos('contain', 'shop', '--action', 'isolate', '--json');
  t.match([code, lines()[0]], [1, { contained: false, actions: [{ failure: /host's network/ }] }]);
});

t.test(
  'revoke: every gateway refuses the session, with no workload, through restarts, until it is lifted or expires',
  needs('linux'),
  async (t) => {
    const capture = [
      { when: { path: '/admin/kill' }, tier: 'targeted', contain: 'revoke' },
      { when: { path: '/admin/all' }, tier: 'targeted', contain: 'revoke-principal' },
      { when: { path: '/admin/try' }, tier: 'targeted', contain: 'revoke', dryRun: true },
    ];
    const site = await siteOf(t, {}, { route: { capture }, workloads: {} });
    const worker = await site.start('worker');
    t.has(await site.closed(await site.request('/admin/try', { sid: 's0' })), {
      contained: false,
      wouldContain: ['revoke'],
    });
    const incident = await site.closed(await site.request('/admin/kill', { sid: 's1' }));
    t.has(incident, { workload: null, status: 'complete', contained: true });
    t.has(await site.workerLog.records('revoked'), {
      length: 1,
      0: { scope: ['token', 'session'], incident: incident.id },
    });
    await site.closed(await site.request('/admin/all', { sub: 'mal' }));
    const statuses = () =>
      Promise.all([{ sid: 's1' }, { sid: 's0' }, { sub: 'mal', sid: 's9' }].map((claims) => statusAt(site, claims)));
    const settled = (expected) => until(`${expected}`, async () => String(await statuses()) === String(expected));
    await settled([401, 200, 401]);

    await Promise.all([worker.stop('SIGKILL'), site.stopGateway()]);
    await (await site.start('worker')).stop();
    rmSync(join(site.dataDir, 'notices'), { recursive: true });
    await site.start('worker');
    await until('the notices to be restated', async () => (await restraints(site)).length === 3);
    await settled([401, 200, 401]);

    t.equal((await site.custos('revoke', '--lift', '--principal', 'ana', '--json')).lines().length, 2);
    t.equal((await site.custos('revoke', '--lift', '--principal', 'ana')).code, 1);
    await settled([200, 200, 401]);
    t.match((await site.custos('revoke', '--session', 's0', '--for', '3s')).stdout, /revoked .* session s0/);
    await settled([200, 401, 401]);
    await settled([200, 200, 401]);
    t.match(await site.custos('revoke', '--token', 'eyJ.a.token'), { code: 2, stderr: /never the token/ });
  },
);

t.test(
  'a cooldown holds back the kill but not the revocation, and anonymous callers pay by source',
  PTRACE,
  async (t) => {
    const [victim, successor] = [await processVictim(t), await processVictim(t)];
    const site = await embeddedSiteOf(
      t,
      { runtime: 'process', pidFile: 'pid' },
      { route: tripwire(['kill', 'revoke'], { anonymous: true }), files: { pid: `${victim.pid}` } },
    );
    await site.start('worker');
    t.has(await site.closed(await site.request('/admin/kill', { sub: 'a' })), { contained: true });
    site.write({ pid: `${successor.pid}` });
    t.has(await site.closed(await site.request('/admin/kill', { sub: 'b' })), {
      withheld: 'cooldown',
      actions: { length: 1, 0: { action: 'revoke' } },
    });
    const anonymous = await site.closed((await send((await site.gateway()).url, '/admin/kill')).id);
    t.match(anonymous.actions, [{ action: 'revoke', failure: /names no token/ }]);
    t.same(
      [(await site.steps(anonymous))[0].charged, successor.isAlive()],
      [shareOf(sourceNetwork('127.0.0.1')), true],
    );
  },
);

t.test(
  'webhook: signed, tried again under one id with the secret of the moment, and finished after a restart',
  needs('linux'),
  async (t) => {
    const [calls, statuses] = [[], [503]];
    const receiver = await startUpstream(t, async (request, response) => {
      calls.push({ headers: request.headers, body: String(await buffer(request)) });
      response.writeHead(statuses[0]).end();
    });
    const secret = (word) => `whsec_${Buffer.from(word.repeat(8)).toString('base64')}\n`;
    const site = await siteOf(
      t,
      {},
      {
        workloads: {},
        route: {},
        files: { secret: secret('first'), token: 'short-lived' },
        worker: { webhook: { url: `${receiver.url}/hook`, secretFile: 'secret', tokenFile: 'token' } },
        signals: { generic: { token: TOKEN, rules: [{ tier: 'targeted', contain: 'webhook' }] } },
      },
    );
    let worker = await site.start('worker');
    await post(worker.urls.admin, '/v1/signals', { category: 'phished', principal: 'ana' });
    await until('a second try', () => calls.length >= 2);
    await worker.stop();
    t.has(await site.incidents(), [{ status: 'open' }]);
    site.write({ secret: secret('second') });
    statuses[0] = 204;
    worker = await site.start('worker');
    const incident = await site.closed();
    t.has(incident, { status: 'complete', contained: false, actions: [{ action: 'webhook', note: 'answered 204' }] });
    for (const [{ headers, body }, word] of [
      [calls[0], 'first'],
      [calls.at(-1), 'second'],
    ]) {
      const signature = createHmac('sha256', word.repeat(8))
        .update(`${incident.id}.${headers['webhook-timestamp']}.${body}`)
        .digest('base64');
      t.has(
        { ...headers, body },
        {
          'webhook-id': incident.id,
          'webhook-signature': `v1,${signature}`,
          authorization: 'Bearer short-lived',
          body: calls[0].body,
        },
      );
    }
    t.has(JSON.parse(calls[0].body).data, {
      incident: incident.id,
      principal: { sub: 'ana' },
      detail: 'generic: phished',
    });

    statuses[0] = 410;
    calls.length = 0;
    await post(worker.urls.admin, '/v1/signals', { category: 'phished', principal: 'bob' });
    t.match([await site.closed(({ id }) => id !== incident.id), calls.length], [{ actions: [{ failure: /410/ }] }, 1]);
  },
);

t.test("worker.dryRun and a workload's own list hold back a signal's containment", PTRACE, async (t) => {
  const victim = await processVictim(t);
  const signals = { generic: { token: TOKEN, rules: [{ tier: 'targeted', contain: ['kill', 'pause'] }] } };
  for (const [workload, worker, expected] of [
    [{}, { dryRun: true }, { withheld: 'dry-run', wouldContain: ['kill', 'pause'], contained: false }],
    [{ contain: 'pause' }, {}, { withheld: 'not-permitted', contained: true, actions: [{ action: 'pause' }] }],
  ]) {
    const site = await siteOf(t, { ...victim.workload, ...workload }, { signals, worker, route: {} });
    await post((await site.start('worker')).urls.admin, '/v1/signals', { risk: 1, workload: 'shop' });
    t.has([await site.closed(), victim.isAlive()], [expected, true]);
  }
});

t.test('a capture that follows another at once still ends in a thaw, traced or not', PTRACE, async (t) => {
  const [plain, traced] = [await sleeper(t), await sleeper(t)];
  const site = await signalled(t, { plain: plain.workload, traced: { ...traced.workload, trap: true } });
  let n = 0;
  const pester = async (workload) => {
    while (n < 300) await site.signal({ workload, category: `look-${n++}` });
  };
  await Promise.all(['plain', 'traced'].flatMap((name) => [1, 2, 3].map(() => pester(name))));
  await site.restart();
  const opened = (await site.workerLog.records('incident.opened')).filter(({ target }) => target);
  t.ok(opened.length > 4);
  t.same([opened.filter(({ target }) => target.paused), plain.state()], [[], 'S']);
  await until('the traced one to run', () => traced.state() === 'S');
});

const VFORK = `#include <unistd.h>
int main(void) { if (!vfork()) { sleep(600); _exit(0); } }`;

t.test(
  'what was paused, wholly or in part, can be resumed, and what was undone can be done again',
  needs('ptrace', 'gcc'),
  async (t) => {
    const [old, stuck] = [await sleeper(t), startProgram(t, compile(t, VFORK), [])];
    const site = await signalled(t, { shop: old.workload, stuck: stuck.workload });
    await site.signal({ workload: 'stuck', category: 'pause' });
    const count = async (type, action?) =>
      (await site.workerLog.records(type)).filter((record) => record.action === action).length;
    for (const round of [1, 2]) {
      await site.signal({ workload: 'shop', category: 'pause' });
      await site.signal({ principal: 'zed', category: 'revoke' });
      await until('the pause', async () => (await count('action.done', 'pause')) === round);
      await until('the revocation', async () => (await count('action.done', 'revoke')) === round);
      t.has(await site.order('lift', { identity: { principal: { sub: 'zed' } } }), { length: 1 });
      if (round === 1) t.has(await site.order('resume', { workload: 'shop' }), [{ undone: ['pause'] }]);
    }

    await until('it to be announced', () => heldAt(site).includes('shop'));
    const replacement = await sleeper(t);
    writeFileSync(old.workload.pidFile, `${replacement.child.pid}`);
    await until('the replacement to be noticed', () => !heldAt(site).includes('shop'));
    rmSync(old.workload.pidFile);
    t.equal(old.state(), 'T');
    t.has(await site.order('resume', { workload: 'shop' }), [{ id: `${old.child.pid}`, undone: ['pause'] }]);
    t.not(old.state(), 'T');

    await site.recorded('action.failed');
    const [, child] = withDescendants([stuck.child.pid]);
    t.has([await site.order('restraints'), readStat(child).state], [{ length: 1, 0: { workload: 'stuck' } }, 'T']);
    t.has(await site.order('resume', { workload: 'stuck' }), [{ undone: ['pause'] }]);
    t.same([await site.order('restraints'), readStat(child).state === 'T'], [[], false]);
  },
);

t.test(
  "an isolation is its network's: it outlasts a restart in the pod, and any member ends it",
  needs('root', 'nft'),
  async (t) => {
    const pod = await makeNetwork(t);
    const [app, sidecar] = [await sleeper(t, pod), await sleeper(t, pod)];
    const rules = () => inNetwork(pod, 'nft', 'list', 'tables');
    const target = { boot: 'an earlier boot', main: identify(app.child.pid) };
    await t.rejects(isolate.perform({ incident: { target } }), /has ended/);
    t.equal(rules(), '');

    const site = await signalled(t, { app: app.workload, sidecar: sidecar.workload });
    const listed = async () => (await site.order('restraints')).map(({ workload, id }) => `${workload} ${id}`).sort();
    await site.signal({ workload: 'app', category: 'cut-off' });
    const place = await placesIn(site, await site.closed());
    t.ok(place('isolate') > 0 && place('isolate') < place('thawed'), 'it does not run before it is cut off');

    app.child.kill('SIGKILL');
    await app.exited;
    const restarted = await sleeper(t, pod);
    writeFileSync(app.workload.pidFile, `${restarted.child.pid}`);
    await site.restart();
    t.same(await listed(), [`app ${restarted.child.pid}`, `sidecar ${sidecar.child.pid}`]);
    await until('both to be announced', () => heldAt(site).length === 2);
    t.has(await site.order('resume', { workload: 'sidecar' }), [{ undone: ['isolate'] }]);
    t.same([await listed(), rules()], [[], '']);

    for (const done of [2, 3]) {
      await site.signal({ workload: 'app', category: 'isolate' });
      await site.recorded('action.done', done);
      t.has(await site.order('resume', { workload: 'app' }), [{ undone: ['isolate'] }]);
    }
  },
);
