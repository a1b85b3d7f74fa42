import { execSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { runProgram } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { BOTH, has, siteOf } from '../support/site.js';
import { makeNetwork, runcVictim } from '../support/workloads.js';

const CRIU = needs('root', 'runc', 'criu', 'checkpointctl', 'age');

t.test('a request trips a rule; the container is frozen, checkpointed and only then killed', CRIU, async (t) => {
  const victim = await runcVictim(t);
  const planted = await victim.plant();
  const site = await siteOf(t, victim.workload);
  await site.start('worker');
  const decision = await site.request('/admin/kill', { sub: 'mallory' });
  const incident = await site.closed(decision);

  t.has(incident, {
    workload: 'shop',
    tier: 'full',
    status: 'complete',
    contained: true,
    principal: { sub: 'mallory' },
  });
  t.same([await site.recovered(incident, planted), victim.isAlive(), has(incident, /^core/)], [BOTH, false, false]);
  t.has(await site.json(incident, 'requests.jsonl'), {
    decision,
    claims: { sub: 'mallory' },
    response: { status: 403 },
  });

  const steps = await site.steps(incident);
  const { trace } = await site.decision({ id: decision });
  t.same(
    steps.filter((step) => step.decision !== decision || step.trace !== trace),
    [],
    'every step is linked to the decision',
  );
  const order = steps
    .map(({ type }) => type)
    .filter((type) => type !== 'capture.collected' && type !== 'artifact.sealed');
  t.same(order, [
    'incident.opened',
    'hold.active',
    'capture.finished',
    'hold.released',
    'contained',
    'incident.closed',
  ]);

  const archive = await site.copy(incident, 'checkpoint.tar');
  const { stdout } = await runProgram('checkpointctl', ['inspect', '--ps-tree', '--sockets', archive]);
  t.match(stdout, victim.id);
  t.match(stdout, new RegExp(`ESTABLISHED.*127.0.0.1:${planted.port}`));

  const manifest = await site.json(incident, 'manifest.json');
  t.match(
    manifest.artifacts.find(({ name }) => name === 'checkpoint.tar'),
    { tool: /^criu \d.*runc \d/, size: statSync(archive).size, started: String, ended: String },
  );
  for (const { name, sha256 } of incident.artifacts) {
    const master = join(site.dataDir, 'vault', incident.id, `${name}.gz.age`);
    const plain = execSync(`age -d -i keys/vault.key ${master} | gunzip`, { cwd: site.folder, maxBuffer: 2 ** 30 });
    t.same(
      [createHash('sha256').update(plain).digest('hex'), statSync(master).mode & 0o222],
      [sha256, 0],
      `${name} opens with the stock tools, and is read-only`,
    );
  }
  const files = readdirSync(site.dataDir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  t.same(
    files.filter((entry) => readFileSync(join(entry.parentPath, entry.name)).includes(planted.secret)),
    [],
    'no plain copy is left',
  );
  t.has((await site.custos('verify', '--json')).lines(), [
    { log: 'gateway', ok: true },
    { log: 'worker', ok: true },
  ]);
});

t.test('the control: with the kill unsequenced, the same request recovers neither', CRIU, async (t) => {
  const victim = await runcVictim(t);
  const planted = await victim.plant();
  const site = await siteOf(t, victim.workload);
  await site.start('worker');
  victim.runc('kill', victim.id, 'KILL');
  await victim.died();
  const incident = await site.closed(await site.request('/admin/kill'));
  t.match(incident, { status: 'failed', contained: false, missing: [{ part: 'workload', reason: /not running/ }] });
  t.same(await site.recovered(incident, planted), { secret: false, connection: false });
});

t.test('a checkpoint from the vault restores, with its secret and its connection', CRIU, async (t) => {
  const victim = await runcVictim(t, { network: await makeNetwork(t) });
  const { secret } = await victim.plant();
  const site = await siteOf(t, victim.workload);
  const incident = await site.contain();
  victim.remove();
  const images = join(await site.unpack(incident, 'checkpoint.tar'), 'checkpoint');
  execSync(
    `rm -f ${victim.shared}/orders.sock; runc --root ${victim.root} restore -d --tcp-established --ext-unix-sk --bundle ${victim.bundle} --image-path ${images} ${victim.id}`,
    { stdio: 'ignore' },
  );
  t.same([await victim.order('recall'), await victim.order('echo')], [secret, 'still connected']);
});
