import { randomBytes } from 'node:crypto';
import t from 'tap';
import { formatTime } from '../../core/clock.js';
import { newId } from '../../core/ids.js';
import { PART_BYTES, publishJob, receiveFromNats } from '../../queue/nats/jobs.js';
import { Link } from '../../queue/nats/link.js';
import { receiveFromSpool } from '../../queue/spool-receiver.js';
import { SpoolSender } from '../../queue/spool-sender.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { failure, quiet, scratch, until, writeFiles } from '../support/scratch.js';

const base = () => ({ v: 1, id: newId(Date.now()), created: formatTime(Date.now()), workload: 'shop' });
const capture = () => ({
  ...base(),
  kind: 'capture',
  expires: formatTime(Date.now() + 60_000),
  tier: 'full',
  contain: ['kill'],
  decision: 'gateway-1',
  trace: 'a'.repeat(32),
  source: '127.0.0.1',
});
const evidence = (bytes = 10, more = {}) => ({
  ...base(),
  kind: 'evidence',
  decisions: ['gateway-1'],
  sha256: 'a'.repeat(64),
  size: bytes,
  sealed: randomBytes(bytes).toString('base64'),
  ...more,
});

/** Each gives `send`, `receive`, a way to queue bytes that are no job, and how many jobs it holds. */
const CARRIERS = {
  spool: async () => async (t, maxBytes) => {
    const folder = scratch(t);
    const sender = new SpoolSender(folder, maxBytes);
    t.teardown(() => sender.close());
    return {
      send: (job) => sender.send(job),
      receive: (handler) => receiveFromSpool(folder, handler, quiet),
      plant: async (text) => writeFiles(folder, { [`spool/capture/${newId(0)}.json`]: text }),
    };
  },
  async nats(t) {
    const { servers } = await startNats(t);
    return async (t, maxBytes) => {
      const link = new Link({ servers, prefix: `t${randomBytes(4).toString('hex')}` }, 'worker-a.example', quiet);
      t.teardown(() => link.close());
      const receive = (handler) => receiveFromNats(link, 'worker-a.example', handler, maxBytes);
      const first = receive({});
      await until(
        'the queues',
        async () => (await link.wire?.manager.streams.names(`${link.names.prefix}.>`).next())?.length === 3,
      );
      await first.close();
      return {
        send: (job) => publishJob(link, 'worker-a.example', job),
        receive,
        plant: (text) => link.wire.js.publish(link.names.jobs('jobs', 'worker-a.example'), text),
      };
    };
  },
};

for (const [name, start] of Object.entries(CARRIERS)) {
  t.test(name, name === 'nats' ? needs('nats-server') : {}, async (t) => {
    const open = await start(t);
    const carrierOf = async (t, maxBytes = 64 * 2 ** 20) => {
      const carrier = await open(t, maxBytes);
      const listen = (handle = async () => {}) => {
        const [begun, rejected] = [[], []];
        const receiver = carrier.receive({
          handle: (job) => handle(job, begun.push(job)),
          reject: async (_, reason) => void rejected.push(reason),
        });
        t.teardown(() => receiver.close());
        return { ...receiver, begun, rejected, has: (count) => until(`${count} jobs`, () => begun.length >= count) };
      };
      return { ...carrier, listen };
    };

    await t.test('jobs wait for a worker, arrive whole at any size, and are gone once handled', async (t) => {
      const carrier = await carrierOf(t);
      const jobs = [capture(), evidence(), evidence(4 * PART_BYTES), evidence(6_000_000)];
      await Promise.all(jobs.map(carrier.send));
      const first = carrier.listen();
      await first.has(jobs.length);
      await first.close();
      const byId = (a, b) => a.id.localeCompare(b.id);
      t.ok(
        JSON.stringify(first.begun.sort(byId).map(({ id, sealed }) => [id, sealed])) ===
          JSON.stringify(jobs.sort(byId).map(({ id, sealed }) => [id, sealed])),
      );
      const [second, later] = [carrier.listen(), [capture(), evidence()]];
      for (const job of later) await carrier.send(job);
      await second.has(2);
      t.strictSame(second.begun.sort(byId), later.sort(byId));
    });

    await t.test('a job comes again until its handler resolves', async (t) => {
      const carrier = await carrierOf(t);
      const worker = carrier.listen(async (_, attempt) => attempt < 3 && Promise.reject(new Error('the vault fails')));
      const job = evidence(2 * PART_BYTES);
      await carrier.send(job);
      await worker.has(3);
      t.same(
        worker.begun.map(({ id }) => id),
        [job.id, job.id, job.id],
      );
    });

    await t.test(
      'a capture passes a backlog of evidence and another capture, and its request follows it',
      async (t) => {
        const carrier = await carrierOf(t);
        const [backlog, slow, quick] = [evidence(), capture(), capture()];
        const request = evidence(10, { follows: slow.id });
        const ends = new Map();
        const worker = carrier.listen(({ id }) =>
          id === backlog.id || id === slow.id ? new Promise((end) => ends.set(id, end)) : Promise.resolve(),
        );
        for (const job of [backlog, evidence(), slow, request, quick]) await carrier.send(job);
        await worker.has(3);
        t.same(worker.begun.map(({ id }) => id).sort(), [backlog.id, slow.id, quick.id].sort());
        ends.get(slow.id)();
        await worker.has(4);
        t.equal(worker.begun[3].id, request.id);
        ends.get(backlog.id)();
        await worker.has(5);
      },
    );

    await t.test('what is no job is refused with the reason, and holds nothing up', async (t) => {
      const carrier = await carrierOf(t);
      const worker = carrier.listen();
      for (const text of ['{', JSON.stringify({ ...capture(), workload: '../x' }), JSON.stringify(evidence())])
        await carrier.plant(text);
      await carrier.send(capture());
      await until('three refusals and a job', () => worker.rejected.length === 3 && worker.begun.length === 1);
      t.match(worker.rejected.sort(), [/in the wrong/, /not JSON/, /"workload" is missing or wrong/]);
    });

    await t.test('a full queue refuses the new and keeps the old', async (t) => {
      const carrier = await carrierOf(t, 2 ** 20);
      const kept = [evidence(300_000), evidence(300_000)];
      for (const job of kept) await carrier.send(job);
      t.match((await failure(() => carrier.send(evidence(300_000)))).message, /spool is full|maximum bytes/);
      await carrier.send(capture());
      const worker = carrier.listen();
      await worker.has(3);
      t.same(
        worker.begun.filter(({ sealed }) => sealed).map(({ id }) => id),
        kept.map(({ id }) => id),
      );
    });
  });
}
