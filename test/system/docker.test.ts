import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import t from 'tap';
import { withDescendants } from '../../worker/host/processes.js';
import { testCrashes } from '../support/crashes.js';
import { falcoAlert, post, TOKEN } from '../support/detectors.js';
import { startDocker } from '../support/docker.js';
import { needs } from '../support/needs.js';
import { testRaces } from '../support/races.js';
import { until } from '../support/scratch.js';
import { BOTH, embeddedSiteOf, siteOf } from '../support/site.js';
import { isFrozen } from '../support/workloads.js';

const DOCKER = needs('root', 'dockerd', 'docker', 'busybox', 'criu');
const engine = DOCKER.skip ? undefined : await startDocker(t);
const dockerLater = (...words) => promisify(execFile)('docker', ['-H', `unix://${engine.socket}`, ...words]);

testRaces(t, DOCKER, (t) => engine.victim(t), { 'docker kill': ({ id }) => dockerLater('kill', id) });
testCrashes(t, DOCKER, (t) => engine.victim(t));

t.test('by label and by id prefix, with its output; Docker sees an ordinary kill', DOCKER, async (t) => {
  const [a, b] = [
    await engine.victim(t, '--label', 'app=shop', '--label', 'tier=web'),
    await engine.victim(t, '--label', 'tier=web'),
  ];
  const siteBy = (more) => siteOf(t, { runtime: 'docker', socket: engine.socket, memory: 'core', ...more });
  const both = await siteBy({ label: 'tier=web' });
  t.match(await both.custos('contain', 'shop', '--action', 'pause'), {
    code: 1,
    stderr: new RegExp(`2 running containers.*--container: .*${a.id.slice(0, 12)} \\(${a.name}\\)`),
  });
  t.same(await both.incidents(), []);
  const site = await siteBy({ label: 'app=shop' });
  const incident = await site.contain();
  t.match(String(await site.read(incident, 'output.log')), /^\S+Z the victim is up\n$/);
  t.has((await site.json(incident, 'manifest.json')).target, {
    id: a.id,
    container: { name: a.name, image: 'victim' },
  });
  t.same([engine.docker('wait', a.id), b.isAlive()], ['137', true]);
  t.has(await (await siteBy({ container: b.id.slice(0, 12) })).contain(), { contained: true });
});

t.test('a container that Docker has paused is captured, and stays paused', DOCKER, async (t) => {
  const victim = await engine.victim(t);
  const planted = await victim.plant();
  engine.docker('pause', victim.id);
  const site = await siteOf(t, victim.workload);
  t.same([await site.recovered(await site.contain('--action', 'none'), planted), isFrozen(victim.pid)], [BOTH, true]);
  engine.docker('unpause', victim.id);
  t.equal(await victim.order('echo'), 'still connected');
});

t.test('the trap lets a clean stop pass, follows the restart, and sees through an init', DOCKER, async (t) => {
  const victim = await engine.victim(t, '--init');
  const site = await siteOf(t, { ...victim.workload, trap: true });
  await site.start('worker');
  await dockerLater('stop', victim.id);
  t.same([victim.inspect('.State.ExitCode'), await site.incidents()], ['0', []]);
  engine.docker('start', victim.id);
  const restarted = await victim.find();
  await until('the trap to be set again', async () =>
    (await site.workerLog.records('trap.set')).some(({ target }) => target.main.pid === restarted.pid),
  );
  const planted = await restarted.plant();
  process.kill(withDescendants([restarted.pid])[1], 'SIGKILL');
  t.same(await site.recovered(await site.closed(), planted), BOTH);
  t.same([engine.docker('wait', victim.id), (await site.incidents()).length], ['137', 1]);
});

t.test('a job from before a restart does not kill the successor', DOCKER, async (t) => {
  const victim = await engine.victim(t);
  const site = await embeddedSiteOf(t, victim.workload);
  const decision = await site.request('/admin/kill');
  engine.docker('restart', victim.id);
  const successor = await victim.find();
  await site.start('worker');
  t.has(await site.closed(decision), {
    tier: 'targeted',
    refused: 'replaced',
    withheld: 'replaced',
    contained: false,
    status: 'complete',
  });
  t.ok(successor.isAlive());
});

t.test(
  'a Falco alert ends in capture, then kill, of that container alone, though it is newer than the worker',
  DOCKER,
  async (t) => {
    const first = await engine.victim(t, '--label', 'fleet=falco');
    const signals = { falco: { token: TOKEN, rules: [{ when: { severity: 'high' }, tier: 'full', contain: 'kill' }] } };
    const site = await siteOf(
      t,
      { runtime: 'docker', socket: engine.socket, label: 'fleet=falco', trap: true },
      { signals },
    );
    const { urls } = await site.start('worker');
    const [second, stranger] = [await engine.victim(t, '--label', 'fleet=falco'), await engine.victim(t)];
    const planted = await second.plant();
    await site.recorded('trap.set', 2);
    for (const { id } of [stranger, second])
      t.equal(
        (await post(urls.admin, `/v1/signals/falco?token=${TOKEN}`, falcoAlert(id), { headers: {} })).status,
        202,
      );

    const incident = await site.closed(({ cause }) => cause === 'signal');
    t.has(incident, { workload: 'shop', status: 'complete', contained: true });
    t.same(await site.recovered(incident, planted), BOTH);
    t.ok(incident.times.captured <= incident.times.contained);
    t.same([engine.docker('wait', second.id), first.isAlive(), stranger.isAlive()], ['137', true, true]);
    t.same((await site.workerLog.records('signal')).map(({ outcome }) => outcome).sort(), ['acted', 'unknown-target']);
    t.has(await site.contain('--container', `/${first.name}`, '--action', 'isolate,pause'), { contained: true });
    t.same((await site.custos('resume', 'shop', '--json')).lines(), [
      { workload: 'shop', id: first.id, undone: ['isolate', 'pause'] },
    ]);
    t.equal(await first.order('pid'), 1);
  },
);
