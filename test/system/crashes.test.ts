import t from 'tap';
import { closesOnce, testCrashes } from '../support/crashes.js';
import { withFault } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { embeddedSiteOf, siteOf } from '../support/site.js';
import { isFrozen, runcVictim } from '../support/workloads.js';

const RUNC = needs('root', 'runc', 'criu');

testCrashes(t, RUNC, runcVictim);

t.test('a worker that hangs is overtaken by the guard, and notes that when it wakes', RUNC, async (t) => {
  const victim = await runcVictim(t);
  const site = await embeddedSiteOf(t, { ...victim.workload, window: '1s' });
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
    const site = await embeddedSiteOf(t, victim.workload);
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
