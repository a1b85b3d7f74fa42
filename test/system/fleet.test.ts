import { writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { DeleteObjectCommand } from '@aws-sdk/client-s3';
import t from 'tap';
import { backlogAt, bucketOf } from '../support/buckets.js';
import { custos, startCustos } from '../support/custos.js';
import { fleetOf, routesTo } from '../support/fleet.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { CEPH, startS3 } from '../support/s3.js';
import { failure, until } from '../support/scratch.js';
import { sleeper } from '../support/workloads.js';

const MAX_REQUESTS = 20_000;

/** A workload that is started again as soon as it dies, so that a second kill would find a victim. */
async function supervised(t) {
  let current = await sleeper(t);
  const { pidFile } = current.workload;
  const self = {
    workload: { ...current.workload, cooldown: '0s' },
    deaths: 0,
    async replace() {
      await current.exited;
      self.deaths += 1;
      current = await sleeper(t);
      writeFileSync(pidFile, `${current.child.pid}\n`);
    },
    isAlive: () => current.state() !== undefined,
  };
  return self;
}

t.test(
  'a fleet under load loses nothing as each part is killed in turn',
  needs('ptrace', 'nats-server', ...CEPH),
  async (t) => {
    const [nats, s3] = await Promise.all([startNats(t, { nodes: 3, users: true }), startS3(t)]);
    const users = { worker: await s3.createUser('worker'), console: await s3.createUser('console') };
    const bucket = await bucketOf(t, s3, users);
    const fleet = await fleetOf(t, nats, { vault: bucket.vault('console'), console: { interval: '500ms' } });
    await fleet.stop();
    const workloads = { shop: await supervised(t), bank: await supervised(t) };
    const workers = Object.entries(workloads).map(([name, { workload }]) =>
      fleet.worker(name, { [name]: workload }, { vault: bucket.vault('worker') }),
    );
    const gateways = await Promise.all(
      ['1', '2', '3'].map((name) =>
        fleet.gateway(name, { routes: routesTo('shop', 'bank'), log: { segmentSize: '64KiB' } }),
      ),
    );
    let [desk] = await Promise.all([
      startCustos(t, 'console', fleet.file),
      ...workers.map((worker) => worker.start()),
      ...gateways.map((gateway) => gateway.spawn()),
    ]);
    const members = [...gateways, ...workers];
    await Promise.all(members.map((member) => member.copied()));

    const answered = [];
    const ask = async (gateway, path, claims?) => {
      const { id, status } = await gateway.request(path, claims);
      answered.push({ id, status, path });
      return { id };
    };
    let isLoaded = true;
    const load = gateways.map(async (gateway) => {
      // Every tenth is denied, and so captured as targeted evidence.
      for (let n = 0; isLoaded && n < MAX_REQUESTS; n++, await delay(20))
        await ask(gateway, n % 10 ? `/items/${n}` : `/admin/${n % 20 ? 'shop' : 'bank'}/peek`);
    });
    t.teardown(() => {
      isLoaded = false;
      return Promise.allSettled(load);
    });

    const attacks = [];
    /** Attacks both workloads, each through another gateway. Gives a wait for each one's death and return. */
    const attack = () =>
      Promise.all(
        Object.entries(workloads).map(async ([name, workload], index) => {
          const gateway = gateways[(attacks.length + index) % 3];
          attacks.push(await ask(gateway, `/admin/${name}/kill`, { sub: `mallory-${attacks.length}` }));
          return () => workload.replace();
        }),
      );
    const contained = async (waits) => Promise.all((await waits).map((wait) => wait()));
    await contained(attack());

    const leader = await nats.client(async (_, { streams }) => (await streams.info('custos_jobs')).cluster.leader);
    await nats.stop(Number(leader.slice(-1)));
    await contained(attack());
    await nats.start(Number(leader.slice(-1)));

    await s3.stop();
    await contained(attack());
    await until(
      'masters to wait for the store',
      async () => (await backlogAt(workers[0].running.urls.admin)).objects > 0,
    );
    await s3.start();

    await workers[0].stop('SIGKILL');
    const [ofStopped, ofOther] = await attack();
    await ofOther();
    t.ok(workloads.shop.isAlive(), 'the job of the stopped worker waits for it');
    await workers[0].start();
    await ofStopped();

    await desk.stop('SIGKILL');
    await contained(attack());
    desk = await startCustos(t, 'console', fleet.file);
    await contained(attack());
    isLoaded = false;
    await Promise.all(load);

    const denied = answered.filter(({ status }) => status === 403).map(({ id }) => id);
    const incidents = await until(
      'every denied request to be in a closed incident at the console',
      async () => {
        const all = await fleet.incidents();
        const known = new Set(all.flatMap(({ decisions }) => decisions));
        return all.every(({ status }) => status !== 'open') && denied.every((id) => known.has(id)) && all;
      },
      180_000,
    );
    for (const { running } of workers)
      await until('the uploads', async () => (await backlogAt(running.urls.admin)).objects === 0);
    await Promise.all(members.map(({ running }) => running.stop()));
    await Promise.all(members.map((member) => member.copied()));

    t.same(
      answered.filter(({ status, path }) => status !== (path.startsWith('/admin') ? 403 : 200)),
      [],
      'all were served',
    );
    t.ok(answered.length > 300);
    const copied = (await Promise.all(gateways.map(({ copy }) => copy.records('decision')))).flat();
    const pairs = (list) => list.map(({ id, path, resource = path }) => `${id} ${resource}`).sort();
    t.ok(
      pairs(copied).join() === pairs(answered).join(),
      "every answered request is in the console's copy exactly once",
    );

    const full = incidents.filter(({ tier }) => tier === 'full');
    t.same(
      full.flatMap(({ decisions }) => decisions).sort(),
      attacks.map(({ id }) => id).sort(),
      'one capture for each attack',
    );
    t.same(
      full.filter(({ artifacts }) => !artifacts.some(({ name }) => name.startsWith('core.'))),
      [],
    );
    const stored = await bucket.versions('masters/');
    const masters = incidents.flatMap(({ id, artifacts }) =>
      artifacts.map(({ name }) => `prod/masters/${id}/${name}.gz.age`),
    );
    t.same(
      masters.filter((key) => !stored.some(({ Key }) => Key === key)),
      [],
      'every master is in the bucket',
    );
    const twice = denied.filter(
      (id) => incidents.filter(({ tier, decisions }) => tier === 'targeted' && decisions.includes(id)).length > 1,
    );
    t.same(twice, [], 'no evidence was kept twice');

    const kills = (await Promise.all(workers.map(({ copy }) => copy.records('contained')))).map(({ length }) => length);
    const fates = Object.values(workloads).map((workload) => [workload.deaths, workload.isAlive()]);
    t.same(
      [kills, fates],
      [
        [6, 6],
        [
          [6, true],
          [6, true],
        ],
      ],
      'no workload was contained twice',
    );

    t.equal(
      (await failure(() => s3.client.send(new DeleteObjectCommand(stored[0])))).name,
      'AccessDenied',
      'a master is locked',
    );
    await until(
      'closed segments to reach the bucket',
      async () => (await bucket.versions('logs/gateway-1/')).length > 0,
    );
    await desk.stop();
    const verified = await custos(['verify', '--json', '-c', fleet.file]);
    t.same(
      [verified.code, verified.lines().map(({ log, masters, ok }) => [log ?? masters, ok])],
      [0, [...members.map(({ writer }) => writer).sort(), 'console', masters.length].map((name) => [name, true])],
    );
  },
);
