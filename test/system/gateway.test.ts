import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { Agent } from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import t from 'tap';
import { readStatus } from '../../worker/host/processes.js';
import { custos, startCustos } from '../support/custos.js';
import { gatewayFolder, POLICY } from '../support/gateway.js';
import { begin, send } from '../support/http.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { smallDisk } from '../support/workloads.js';

for (const durability of ['written', 'synced']) {
  t.test(
    `${durability}: after SIGKILL under load, every request that the upstream saw is in a log that verifies`,
    async (t) => {
      const made = await gatewayFolder(t, { gateway: { durability }, log: { segmentSize: '64KiB' } });
      let sent = 0;
      for (const target of [400, 1500, 2100]) {
        const gateway = await startCustos(t, 'gateway', made.file);
        const agent = new Agent({ keepAlive: true });
        const client = async () => {
          while (await send(gateway.url, `/${sent++}`, { agent }).catch(() => false));
        };
        const clients = Promise.all(Array.from({ length: 32 }, client));
        await until('the load to build', () => made.upstream.seen.length >= target);
        await gateway.stop('SIGKILL');
        await clients;
        t.equal((await custos(['verify', '-c', made.file])).code, 0);
      }
      const recorded = new Map((await made.decisions()).map(({ id, resource }) => [id, resource]));
      t.same(
        made.upstream.seen.filter(({ url, headers }) => recorded.get(headers['custos-decision']) !== url),
        [],
      );
    },
  );
}

t.test('a second gateway on one log is refused; SIGHUP reloads; SIGTERM drains', async (t) => {
  const made = await gatewayFolder(t, {
    gateway: { watch: false, drain: '1m' },
    handle: (request, response) => request.url === '/slow' || response.end(),
  });
  const gateway = await startCustos(t, 'gateway', made.file);
  t.match(await custos(['gateway', '-c', made.file]), {
    code: 1,
    stderr: `process ${gateway.pid} is already writing this log`,
  });
  made.write({ 'policy.cedar': POLICY.replace('/admin', '/new') });
  gateway.child.kill('SIGHUP');
  await until('the new policy', async () => (await send(gateway.url, '/new')).status === 403);
  const slow = send(gateway.url, '/slow');
  const [, response] = await once(made.upstream.server, 'request');
  gateway.child.kill('SIGTERM');
  await until('it to stop listening', () =>
    send(gateway.url).then(
      () => false,
      () => true,
    ),
  );
  response.end('finished');
  t.same([(await slow).text, await gateway.exited], ['finished', 0]);
  t.match(await made.log.verify(), { ok: true, uncovered: 0 });
});

t.test(
  'a full disk gives 503, and service resumes by itself, with the edit made meanwhile',
  needs('root'),
  async (t) => {
    const made = await gatewayFolder(t, { gateway: { admin: 0 } });
    const disk = smallDisk(t, made.log.dataDir, '1m');
    const gateway = await startCustos(t, 'gateway', made.file);
    const ready = async () => (await send(gateway.urls.admin, '/readyz')).status;
    disk.fill();
    // Records this long cannot fit what is left of the log's last page.
    const long = `/${'x'.repeat(5000)}`;
    for (const _ of [1, 2, 3]) t.match(await send(gateway.url, long), { status: 503, id: 'unrecorded' });
    t.same([made.upstream.seen, (await send(gateway.urls.admin, '/healthz')).status], [[], 200]);
    made.write({ 'policy.cedar': POLICY.replace('/admin', '/new') });
    await until('the reload to fail', () => gateway.said.stderr.includes('not reloaded'));
    disk.free();
    await until('it to be ready', async () => (await ready()) === 200);
    await until('the new policy', async () => (await send(gateway.url, '/new')).status === 403);
    t.equal((await send(gateway.url, long)).status, 200);
    await gateway.stop();
    t.match(await made.log.verify(), { ok: true, uncovered: 0 });
    t.equal(
      (await made.log.records('dropped')).reduce((sum, { count }) => sum + count, 0),
      3,
    );
  },
);

t.test('it gives up root for its user, having read its key', needs('root'), async (t) => {
  const made = await gatewayFolder(t, { gateway: { user: 'nobody' }, route: { capture: [{ tier: 'targeted' }] } });
  for (const _ of ['first start', 'restart']) {
    const gateway = await startCustos(t, 'gateway', made.file);
    t.same(
      [readStatus(gateway.pid, 'Uid'), (await send(gateway.url)).status, await gateway.stop()],
      ['65534\t65534\t65534\t65534', 200, 0],
    );
    t.notMatch(gateway.said.stderr, /runs as root|"error"/);
  }
  t.same([(await made.log.verify()).ok, (await made.evidence()).length], [true, 2]);
});

t.test('1 GiB passes each way while the gateway grows by less than 100 MiB', needs('linux'), async (t) => {
  const gibibyte = function* () {
    for (let n = 0; n < 1024; n++) yield Buffer.alloc(2 ** 20, n);
  };
  const digest = async (chunks) => {
    const hash = createHash('sha1');
    for await (const chunk of chunks) hash.update(chunk);
    return hash.digest('hex');
  };
  const handle = async (request, response) =>
    request.url === '/down' ? pipeline(Readable.from(gibibyte()), response) : response.end(await digest(request));
  const gateway = await startCustos(t, 'gateway', (await gatewayFolder(t, { handle })).file);
  await send(gateway.url);
  const mebibytes = (field) => Number.parseInt(readStatus(gateway.pid, field), 10) / 1024;
  const before = mebibytes('VmRSS');
  const expected = await digest(gibibyte());
  const upload = begin(gateway.url, '/up', { method: 'PUT' });
  const [[uploaded]] = await Promise.all([once(upload, 'response'), pipeline(Readable.from(gibibyte()), upload)]);
  t.equal(await text(uploaded), expected);
  t.equal(await digest((await once(begin(gateway.url, '/down').end(), 'response'))[0]), expected);
  t.ok(mebibytes('VmHWM') - before < 100, `it grew by ${Math.round(mebibytes('VmHWM') - before)} MiB`);
});
