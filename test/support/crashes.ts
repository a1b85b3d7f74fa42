import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { withFault } from './custos.js';
import { until } from './scratch.js';
import { siteOf } from './site.js';

/** Starts a worker after a crash, and checks that it finishes the decision's incident exactly once. */
export async function closesOnce(t, site, decision) {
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
  t.same(await site.faults(), []);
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

/** Kills the worker at each step of an incident in turn. */
export function testCrashes(t, options, startVictim) {
  for (const [path, steps] of [
    ['/admin/kill', [...EARLY, 'after contained', ...LATE]],
    ['/admin/look', [...EARLY.slice(2), 'after thawed', ...LATE.slice(0, 2)]],
  ]) {
    for (const step of steps) {
      t.test(`${path}: the worker is killed ${step}`, options, async (t) => {
        const victim = await startVictim(t);
        await victim.plant();
        const site = await siteOf(t, { ...victim.workload, window: EARLY.includes(step) ? '1s' : '30s' });
        await site.embedGateway();
        const worker = await site.start('worker', withFault(`SIGKILL ${step}`));
        const decision = await site.request(path);
        t.equal(await worker.exited, null);

        // No worker runs now, so whatever remains to be done is the guard's.
        if (path === '/admin/kill') await victim.died();
        else t.equal(await victim.order('echo'), 'still connected');
        await until('the guard to finish', () => !site.guardPid());
        const incident = await closesOnce(t, site, decision);
        if (step === 'before incident.opened') t.has(await site.workerLog.records('contained'), [{ by: 'guard' }]);
        t.equal(incident.contained, path === '/admin/kill');
        t.equal(
          incident.status === 'complete',
          !EARLY.includes(step),
          'it is complete only if the capture had finished',
        );
      });
    }
  }
}
