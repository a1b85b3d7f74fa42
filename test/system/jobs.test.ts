import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, rmSync, statfsSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { readStat } from '../../worker/host/processes.js';
import { withFault } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, embeddedSiteOf, has, siteOf } from '../support/site.js';
import { processVictim, smallDisk } from '../support/workloads.js';

const PTRACE = needs('ptrace');
const stopped = (worker) => until('the worker to stop', () => readStat(worker.pid).state === 'T');

t.test('a job outlives the gateway and waits for a worker, and is done once', PTRACE, async (t) => {
  const victim = await processVictim(t);
  const planted = await victim.plant();
  const site = await siteOf(t, victim.workload);
  const [look, denied] = [await site.request('/admin/look'), await site.request('/admin/other')];
  await site.stopGateway();
  const spooled = ['capture', 'trigger', 'evidence'].map((lane) => [lane, site.jobs(lane)[0]]);
  const worker = await site.start('worker');
  t.same(await site.recovered(await site.closed(look), planted), BOTH);
  const targeted = await site.closed(denied);
  t.has(
    [targeted, await site.json(targeted, 'requests.jsonl')],
    [{ tier: 'targeted', status: 'complete', contained: false }, { resource: '/admin/other' }],
  );
  await worker.stop();
  await (await site.start('worker')).stop();
  for (const [lane, job] of spooled) site.write({ [`data/spool/${lane}/again.json`]: job });
  await site.start('worker');
  await until('the spool to empty', () => spooled.every(([lane]) => site.jobs(lane).length === 0));
  t.equal((await site.incidents()).length, 2);
});

t.test(
  'a refused full capture becomes a targeted one, the kill goes ahead, and a restart refills nothing',
  PTRACE,
  async (t) => {
    const victim = await processVictim(t);
    const site = await embeddedSiteOf(t, victim.workload, { budget: { rate: 0.0001, burst: 2 } });
    const outcome = async (path, sub) => site.closed(await site.request(path, { sub }));
    const worker = await site.start('worker');
    t.has(await outcome('/admin/look', 'a'), { tier: 'full' });
    t.has(await outcome('/admin/look', 'a'), { tier: 'targeted', refused: 'identity-budget', status: 'complete' });
    await worker.stop('SIGKILL');
    await (await site.start('worker')).stop();
    await site.start('worker');
    t.has(await outcome('/admin/look', 'a'), { refused: 'identity-budget' });
    t.has(await outcome('/admin/look', 'b'), { tier: 'full' });
    const last = await outcome('/admin/kill', 'c');
    t.has(last, { tier: 'targeted', refused: 'budget', contained: true });
    t.same([last.artifacts.map(({ name }) => name), victim.isAlive()], [['requests.jsonl'], false]);
  },
);

t.test(
  'a second kill within the cooldown is withheld, after a restart too, but not from an operator',
  PTRACE,
  async (t) => {
    const first = await processVictim(t);
    const site = await embeddedSiteOf(t, first.workload);
    const worker = await site.start('worker');
    t.has(await site.closed(await site.request('/admin/kill')), { contained: true });
    await worker.stop();
    await site.start('worker');
    const second = await processVictim(t);
    writeFileSync(first.workload.pidFile, `${second.pid}\n`);
    t.has(await site.closed(await site.request('/admin/kill')), {
      tier: 'full',
      contained: false,
      withheld: 'cooldown',
    });
    t.equal(await second.order('pid'), second.pid);
    t.has(await site.contain(), { contained: true });
  },
);

t.test('a signal for a held workload joins its incident, and the kill wins', PTRACE, async (t) => {
  const victim = await processVictim(t);
  const site = await embeddedSiteOf(t, victim.workload);
  const worker = await site.start('worker', withFault('SIGSTOP after hold.active'));
  const decisions = [await site.request('/admin/look')];
  await stopped(worker);
  decisions.push(await site.request('/admin/kill'), await site.request('/admin/look'));
  worker.child.kill('SIGCONT');
  const incident = await site.closed(decisions[0]);
  t.has(incident, { decisions, contained: true, status: 'complete' });
  t.same(
    [(await site.incidents()).length, incident.artifacts.filter(({ name }) => name.startsWith('requests')).length],
    [1, 3],
  );
});

t.test('containment-priority kills with no hold, and a window that ends kills all the same', PTRACE, async (t) => {
  const [first, second] = [await processVictim(t), await processVictim(t)];
  const site = await embeddedSiteOf(t, { ...first.workload, release: 'containment-priority' });
  await site.start('worker');
  t.match(await site.closed(await site.request('/admin/kill')), {
    tier: 'targeted',
    contained: true,
    release: 'containment-priority',
    times: { held: undefined },
  });
  await second.order('grow', 768);
  const cut = await (await siteOf(t, { ...second.workload, window: '100ms' })).contain();
  t.match(cut, { contained: true, release: 'window-ended', status: /partial|failed/ });
});

t.test('the worker takes nothing from a job but a name', PTRACE, async (t) => {
  const [victim, other] = [await processVictim(t), await processVictim(t)];
  const site = await embeddedSiteOf(t, victim.workload);
  await site.request('/admin/kill');
  await site.stopGateway();
  const [job] = site.jobs('capture');
  rmSync(join(site.dataDir, 'spool'), { recursive: true });
  site.configure({ gateway: undefined, policy: undefined, routes: [], queue: { jobTtl: '1h' } });
  const like = (n, fields) => ({ ...job, id: `${job.id.slice(0, -3)}00${n}`, decision: `d-${n}`, ...fields });
  const files = {
    1: like(1, { pid: other.pid, target: { main: { pid: other.pid } }, pidFile: other.workload.pidFile }),
    2: like(2, { workload: 'constructor' }),
    3: like(3, { workload: '../shop' }),
    4: like(4, { created: '2020-01-01T00:00:00Z', expires: '2099-01-01T00:00:00Z' }),
    5: '{"half":',
  };
  site.write(
    Object.fromEntries(Object.entries(files).map(([n, content]) => [`data/spool/capture/${n}.json`, content])),
  );
  symlinkSync(site.file, join(site.dataDir, 'spool/capture/6.json'));
  execFileSync('mkfifo', [join(site.dataDir, 'spool/capture/7.json')]);
  const worker = await site.start('worker');
  await until('the spool to empty', () => readdirSync(join(site.dataDir, 'spool/capture')).length === 0);
  await worker.stop();
  t.has(
    await site.closed('d-1'),
    { tier: 'full', contained: false, withheld: 'not-permitted' },
    'no rule in its own file names a kill',
  );
  t.has(await site.closed('d-4'), { tier: 'targeted', refused: 'expired' });
  t.match(
    (await site.workerLog.records('job.refused')).map(({ reason }) => reason),
    [/no workload "constructor"/, /"workload"/, /not JSON/, /not a regular file/, /not a regular file/],
  );
  t.same(
    [victim.isAlive(), other.isAlive(), has(await site.closed('d-1'), new RegExp(`^core.${victim.pid}$`))],
    [true, true, true],
  );
});

t.test("an engine that does not answer delays no other workload's kill", PTRACE, async (t) => {
  const victim = await processVictim(t);
  const socket = join(scratch(t), 'engine.sock');
  const engine = createServer((peer) => peer.resume()).listen(socket);
  await once(engine, 'listening');
  t.teardown(() => engine.close());
  const site = await siteOf(t, victim.workload);
  const slow = { ...site.config.routes[0], path: '/admin/slow', workload: 'slow', capture: [{ tier: 'full' }] };
  site.configure({
    routes: [slow, ...site.config.routes],
    workloads: { ...site.config.workloads, slow: { runtime: 'docker', socket, container: 'a' } },
  });
  const decisions = [await site.request('/admin/slow'), await site.request('/admin/kill')];
  await site.start('worker');
  t.match(await site.closed(decisions[0]), { status: 'failed', missing: [{ reason: /container engine/ }] });
  t.equal((await site.workerLog.records('incident.opened'))[0].decision, decisions[1]);
});

t.test('a failing vault gives a partial capture and the kill, and the evidence is sealed later', PTRACE, async (t) => {
  const victim = await processVictim(t);
  const { secret } = await victim.plant();
  const site = await siteOf(t, { ...victim.workload, release: 'durable-commit' });
  site.write({ 'data/vault': 'not a folder' });
  const incident = await site.contain();
  t.match(incident, {
    status: 'partial',
    contained: true,
    release: 'commit-failed',
    missing: [{ reason: /could not be sealed/ }],
  });
  rmSync(join(site.dataDir, 'vault'));
  await site.start('worker');
  await until('the staging folder to go', () => !existsSync(join(site.dataDir, 'staging', incident.id)));
  t.same(
    [
      (await site.read(incident, `core.${victim.pid}`)).includes(secret),
      (await site.json(incident, 'manifest.json')).incident,
    ],
    [true, incident.id],
  );
});

t.test(
  'a disk that fills during a capture gives a partial one, all of it sealed, and the kill',
  needs('root'),
  async (t) => {
    const victim = await processVictim(t);
    await victim.order('run', "kept.push(process.getBuiltinModule('crypto').randomBytes(100e6))");
    const site = await siteOf(t, victim.workload, { budget: { minFree: '8MiB' } });
    smallDisk(t, site.dataDir, '64m');
    const incident = await site.contain();
    t.match(incident, { status: 'partial', contained: true, missing: [{ reason: /minFree/ }] });
    const { bavail, bsize } = statfsSync(site.dataDir);
    t.same(
      [has(incident, /^core/), readdirSync(join(site.dataDir, 'staging')), bavail * bsize >= 8 * 2 ** 20],
      [true, [], true],
    );
  },
);

t.test(
  'on a disk that is quite full a worker still starts and kills, and its records follow',
  needs('root'),
  async (t) => {
    const victim = await processVictim(t);
    const site = await siteOf(t, victim.workload);
    const disk = smallDisk(t, site.dataDir, '1m');
    // The log's last page has room for a few records, which is used up first.
    await (await site.start('worker')).stop();
    disk.fill();
    const log = await site.workerLog.open();
    while (await log.append({ type: 'note' }).catch(() => false));
    await log.close();
    await site.start('worker');
    t.has(await site.contain(), { contained: true, refused: 'free-space' });
    disk.free();
    t.has(await site.closed(), { contained: true });
    t.equal((await site.custos('verify')).code, 0);
  },
);
