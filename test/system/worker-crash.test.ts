import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { withFault } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { siteOf } from '../support/site.js';
import { isFrozen, runcVictim } from '../support/workloads.js';

const RUNC = needs('root', 'runc', 'criu');

async function closesOnce(t, site, decision) {
  await site.start('worker');
  const incident = await site.closed(decision);
  const steps = await site.steps(incident);
  const sealed = incident.artifacts.map(({ name }) => name);
  t.same(
    [steps.filter(({ type }) => type === 'incident.closed').length, new Set(sealed).size],
    [1, sealed.length],
    'it is closed once, and each artifact sealed once',
  );
  t.same(readdirSync(join(site.dataDir, 'vault', incident.id)).sort(), sealed.map((name) => `${name}.gz.age`).sort());
  t.same(
    steps.flatMap(({ artifacts = [] }) => artifacts).filter((name) => !sealed.includes(name)),
    [],
    'all that was collected is sealed',
  );
  t.same(
    readdirSync(site.dataDir, { recursive: true }).filter((name) => name.startsWith('staging/')),
    [],
  );
  t.equal((await site.custos('verify')).code, 0);
  return incident;
}

// Each names a record by its type, its collector or the artifact that it seals.
const EARLY = [
  'before incident.opened',
  'after incident.opened',
  'before hold.active',
  'after hold.active',
  'after processes',
];
const LATE = ['after capture.finished', 'after sockets.json', 'before manifest.json', 'before incident.closed'];

for (const [path, steps] of [
  ['/admin/kill', [...EARLY, 'after contained', ...LATE]],
  ['/admin/look', [...EARLY.slice(2), 'after thawed', ...LATE.slice(0, 2)]],
]) {
  for (const step of steps) {
    t.test(`${path}: the worker is killed ${step}`, RUNC, async (t) => {
      const victim = await runcVictim(t);
      await victim.plant();
      const site = await siteOf(t, { ...victim.workload, window: EARLY.includes(step) ? '1s' : '30s' });
      await site.request('/');
      const worker = await site.start('worker', withFault(`SIGKILL ${step}`));
      const decision = await site.request(path);
      t.equal(await worker.exited, null);

      // No worker runs now, so whatever remains to be done is the guard's.
      if (path === '/admin/kill') await victim.died();
      else t.equal(await victim.order('echo'), 'still connected');
      await until('the guard to finish', () => !site.guardPid());
      const incident = await closesOnce(t, site, decision);
      if (step === 'before incident.opened') t.has(await site.workerLog.records('contained'), [{ by: 'guard' }]);
      else t.equal(incident.contained, path === '/admin/kill');
      t.equal(incident.status === 'complete', !EARLY.includes(step), 'it is complete only if the capture had finished');
    });
  }
}

t.test('a worker that hangs is overtaken by the guard, and notes that when it wakes', RUNC, async (t) => {
  const victim = await runcVictim(t);
  const site = await siteOf(t, { ...victim.workload, window: '1s' });
  const worker = await site.start('worker', withFault('SIGSTOP after hold.active'));
  const decision = await site.request('/admin/kill');
  await victim.died();
  victim.remove();
  const successor = await victim.start();
  worker.child.kill('SIGCONT');
  t.has(await site.closed(decision), { contained: true, release: 'window-ended' });
  await until("the guard's note", async () =>
    (await site.workerLog.records('contained')).some(({ by }) => by === 'guard'),
  );
  t.ok(successor.isAlive());
});

for (const path of ['/admin/kill', '/admin/look']) {
  t.test(`${path}: if the guard dies too, the next start leaves nothing frozen`, RUNC, async (t) => {
    const victim = await runcVictim(t);
    const site = await siteOf(t, victim.workload);
    const guard = await site.start('guard');
    const worker = await site.start('worker', withFault('SIGKILL after hold.active'));
    t.equal(site.guardPid(), undefined, 'the worker uses the guard that runs');
    const decision = await site.request(path);
    await worker.exited;
    await guard.stop('SIGKILL');
    t.ok(isFrozen(victim.pid));
    t.has(await closesOnce(t, site, decision), { release: 'recovery' });
    t.equal(victim.isAlive() && (await victim.order('pid')), path === '/admin/look' && 1);
  });
}

t.test("a guard that dies is replaced, and a service guard takes over from the worker's own", RUNC, async (t) => {
  const victim = await runcVictim(t);
  const site = await siteOf(t, { ...victim.workload, trap: true });
  await site.start('worker');
  process.kill(site.guardPid(), 'SIGKILL');
  await site.recorded('trap.set', 2);
  await site.start('guard');
  await site.recorded('trap.set', 3);
  await until("the worker's own guard to end", () => !site.guardPid());
  process.kill(victim.pid, 'SIGKILL');
  t.has(await site.closed(), { cause: 'trap', status: 'complete' });
});
