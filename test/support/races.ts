import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseTime } from '../../core/clock.js';
import { BOTH, has, siteOf } from './site.js';

const DROP = "fs.writeFileSync('/tmp/dropped', 'tool'); fs.writeFileSync('/dev/shm/hidden', 'shm')";

async function recoversAll(t, site, incident, planted) {
  t.same([incident.status, incident.missing], ['complete', []]);
  t.same(await site.recovered(incident, planted), BOTH);
  t.equal(readFileSync(join(await site.unpack(incident, 'rootfs-diff.tar'), 'tmp/dropped'), 'utf8'), 'tool');
  t.equal(readFileSync(join(await site.unpack(incident, 'tmpfs.tar'), 'dev/shm/hidden'), 'utf8'), 'shm');
  t.same(await site.faults(), []);
}

/** The races that every container runtime must win. `kills` are its own ways to kill a container. */
export function testRaces(t, options, startVictim, kills = {}) {
  for (const [release, memory] of [
    ['capture-complete', 'criu'],
    ['capture-complete', 'core'],
    ['durable-commit', 'auto'],
    ['kill-first', 'auto'],
  ]) {
    t.test(`${release} with memory: ${memory} recovers all, and the workload never runs again`, options, async (t) => {
      const victim = await startVictim(t);
      const planted = await victim.plant();
      await victim.order('run', DROP);
      const site = await siteOf(t, { ...victim.workload, release, memory });
      await site.start('worker');
      await site.embedGateway();
      await victim.order('tick');
      const incident = await site.closed(await site.request('/admin/kill'));

      await recoversAll(t, site, incident, planted);
      t.same(
        [incident.contained, victim.isAlive(), has(incident, /^checkpoint/)],
        [true, false, memory !== 'core' && release !== 'kill-first'],
      );
      t.ok(victim.lastTick() <= parseTime(incident.times.held) + 2, 'it wrote nothing between the hold and its death');
      const steps = (await site.steps(incident)).map(({ type, artifact }) =>
        /^(core\.|checkpoint)/.test(artifact) ? 'memory sealed' : type,
      );
      const order = steps.filter((step) => ['capture.finished', 'contained', 'memory sealed'].includes(step));
      const expected = {
        'capture-complete': ['capture.finished', 'contained', 'memory sealed'],
        'durable-commit': ['capture.finished', 'memory sealed', 'contained'],
        'kill-first': ['contained', 'capture.finished', 'memory sealed'],
      };
      t.same(order, expected[release]);
    });
  }

  for (const [name, kill] of Object.entries({ 'kill -9': (victim) => process.kill(victim.pid, 'SIGKILL'), ...kills })) {
    t.test(`with trap: true, all is recovered after ${name}`, options, async (t) => {
      const victim = await startVictim(t);
      const site = await siteOf(t, { ...victim.workload, trap: true });
      await site.start('worker');
      const planted = await victim.plant();
      await victim.order('run', DROP);
      await kill(victim);
      const incident = await site.closed();
      t.has(incident, { cause: 'trap', tier: 'full', contained: false });
      await recoversAll(t, site, incident, planted);
      await t.resolves(victim.died());
    });
  }

  t.test('with trap: true, all is recovered after it exits by itself under suspicion', options, async (t) => {
    const victim = await startVictim(t);
    const site = await siteOf(t, { ...victim.workload, trap: true });
    await site.start('worker');
    await site.embedGateway();
    await site.closed(await site.request('/admin/probe'));
    const planted = await victim.plant();
    await victim.order('run', DROP);
    await victim.order('exit', 3).catch(() => {});
    const incident = await site.closed(({ cause }) => cause === 'trap');
    t.match((await site.steps(incident))[0].detail, /exited with status 3/);
    await recoversAll(t, site, incident, planted);
    await t.resolves(victim.died());
  });
}
