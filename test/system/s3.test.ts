import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { backlogAt, bucketOf } from '../support/buckets.js';
import { consoleOf } from '../support/console.js';
import { custos } from '../support/custos.js';
import { logIn } from '../support/logs.js';
import { needs } from '../support/needs.js';
import { CEPH, startS3 } from '../support/s3.js';
import { scratch, until } from '../support/scratch.js';
import { siteOf } from '../support/site.js';
import { processVictim } from '../support/workloads.js';

t.test('a worker and a console with only the bucket and a log in common', needs('ptrace', ...CEPH), async (t) => {
  const s3 = await startS3(t);
  const users = { worker: await s3.createUser('worker'), console: await s3.createUser('console') };
  const bucket = await bucketOf(t, s3, users);
  const [first, second] = [await processVictim(t), await processVictim(t)];
  const { secret } = await second.plant();
  const shared = { vault: { s3: bucket.url }, replica: 'a' };
  const workloads = {
    shop: { ...first.workload, release: 'durable-commit', window: '60s' },
    other: { ...second.workload, release: 'durable-commit', window: '6s' },
  };
  const site = await siteOf(t, first.workload, { ...shared, workloads, worker: { listen: 0 } });
  const [env, log] = [{ ...process.env, ...users.worker.env }, logIn(site.folder, 'worker-a')];
  const onNode = (...args) => custos([...args, '-c', site.file], { env });
  const local = () => readdirSync(join(site.dataDir, 'vault'));
  const stepsOf = async ({ id }, type) => (await log.records(type)).filter(({ incident }) => incident === id);

  const [stored] = (await onNode('contain', 'shop', '--json')).lines();
  const [released] = await stepsOf(stored, 'hold.released');
  const before = async (type) =>
    (await stepsOf(stored, type))
      .filter(({ seq }) => seq < released.seq)
      .map(({ artifact }) => artifact)
      .sort();
  t.same([stored.status, stored.contained, released.why, local()], ['complete', true, 'durable-commit', []]);
  t.match((await before('artifact.stored')).join(), /core\./);
  t.same(await before('artifact.stored'), await before('artifact.sealed'), 'the release waited for the store');

  await s3.stop();
  let worker = await site.start('worker', { env });
  const [[waiting], check] = await Promise.all([
    onNode('contain', 'other', '--json').then(({ lines }) => lines()),
    onNode('check'),
  ]);
  t.match(check, { code: 0, stdout: /Warning: the bucket cannot be reached: .*ECONNREFUSED/ });
  t.has(
    [waiting, await stepsOf(waiting, 'hold.released'), second.isAlive()],
    [{ status: 'complete', contained: true }, [{ why: 'window-ended' }], false],
  );
  await worker.stop('SIGKILL');
  worker = await site.start('worker', { env });
  const backlog = () => backlogAt(Object.values(worker.urls)[0]);
  await until('the backlog to show', async () => (await backlog()).objects === waiting.artifacts.length);
  t.same([(await backlog()).age > 1, local()], [true, [waiting.id]]);
  await s3.start();
  await until('the disk to empty', () => local().length === 0);
  t.same(await backlog(), { objects: 0, age: 0 });
  await worker.stop();

  const desk = await consoleOf(t, { vault: bucket.vault('console') });
  await desk.stop();
  cpSync(log.folder, join(desk.dataDir, 'logs/worker-a'), { recursive: true });
  for (const key of ['worker-a.vkey', 'vault.key', 'vault.pub'])
    cpSync(join(log.keysDir, key), join(desk.keysDir, key));
  await desk.start();
  const [ana, out] = [await desk.token('ana', 'investigator'), scratch(t)];
  const atDesk = (...args) => custos([...args, '-c', desk.file], { env: { ...process.env, CUSTOS_TOKEN: ana } });
  await desk.grant(ana, waiting.id);
  const core = waiting.artifacts.find(({ name }) => name.startsWith('core.')).name;
  await atDesk('evidence', 'get', waiting.id, '--artifact', core, '--out', out);
  t.ok(readFileSync(join(out, core)).includes(secret));
  await desk.approve(await desk.call(ana, `/v1/incidents/${stored.id}/delete`, { reason: 'why' }));
  t.match(await atDesk('evidence', 'delete', stored.id, '--reason', 'why'), {
    code: 0,
    stdout: /locked in the store until 2\d+-/,
  });
  t.match(await atDesk('verify'), { code: 0, stdout: `vault: OK, ${waiting.artifacts.length} masters as sealed` });
});
