import t from 'tap';
import { formatTime } from '../../core/clock.js';
import { workerSchema } from '../../core/config/worker.js';
import { newId } from '../../core/ids.js';
import { FleetNotices } from '../../gateway/fleet/notices.js';
import { Owners } from '../../gateway/fleet/owners.js';
import { Postponed } from '../../queue/job.js';
import { LOST_MS, STOPPED_MS } from '../../queue/nats/claims.js';
import { Link } from '../../queue/nats/link.js';
import { receiveFromSpool } from '../../queue/spool-receiver.js';
import { SpoolSender } from '../../queue/spool-sender.js';
import { SharedBudget } from '../../worker/fleet/budget.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { failure, quiet, scratch, until } from '../support/scratch.js';

const TTL_MS = 300_000;
const jobFor = (workload, ageMs = 0) => ({
  kind: 'capture',
  id: newId(0),
  created: formatTime(Date.now() - ageMs),
  workload,
});

t.test('a gateway never guesses which worker owns a workload', async (t) => {
  const [owners, wire] = [new Owners(undefined), { nats: {} }];
  const pick = (job, on = wire) => owners.pick(job, on, TTL_MS);
  owners.claims.set('worker-a', { workloads: ['shop', 'moved'], at: Date.now() });
  t.throws(() => pick(jobFor('shop')), /known yet/, 'not while some claims are unread');
  owners.current(wire);
  t.same(pick(jobFor('shop')), ['worker-a']);
  t.throws(() => pick(jobFor('shop'), { nats: {} }), /known yet/, 'nor on a new connection');
  t.type(await failure(() => pick(jobFor('bank'))), Postponed);
  t.same(pick(jobFor('bank', TTL_MS + 1000)), ['worker-a'], 'an expired job goes on record anywhere');
  const mistyped = new Owners('worker-typo');
  mistyped.current(wire);
  t.throws(() => mistyped.pick(jobFor('shop'), wire, TTL_MS), /worker-typo has never joined/);
});

t.test('a worker yields its workloads only if it had gone before the request', async (t) => {
  const [owners, wire] = [new Owners(undefined), { nats: {} }];
  const outcome = (other, jobAgeMs = 0) => {
    owners.claims.set('worker-new', { workloads: ['shop'], at: Date.now() + 1000 });
    owners.claims.set('worker-old', { workloads: ['shop'], stopped: other.stopped, at: Date.now() - other.agoMs });
    try {
      return owners.pick(jobFor('shop', jobAgeMs), wire, TTL_MS).join();
    } catch (error) {
      return error instanceof Postponed ? 'waits' : error;
    }
  };
  owners.current(wire);
  t.equal(outcome({ agoMs: 3_600_000 }), 'waits', 'after an outage it may be about to return');
  const real = performance.now.bind(performance);
  t.capture(performance, 'now', () => real() + 10_000);
  t.equal(outcome({ agoMs: LOST_MS + 1000 }), 'worker-new');
  t.equal(outcome({ agoMs: STOPPED_MS + 1000, stopped: true }), 'worker-new');
  t.equal(outcome({ agoMs: 1000, stopped: true }), 'waits', 'it may only be restarting');
  t.equal(outcome({ agoMs: STOPPED_MS + 1000 }), 'waits', 'it may be alive');
  t.equal(outcome({ agoMs: STOPPED_MS + 1000, stopped: true }, 60_000), 'worker-new,worker-old', 'both were there');
  t.equal(outcome({ agoMs: 1000 }, TTL_MS + 1000), 'worker-new,worker-old');
});

t.test('a job that is put off holds up no other, and comes again', async (t) => {
  const folder = scratch(t);
  const sender = new SpoolSender(folder, 2 ** 20);
  t.teardown(() => sender.close());
  const evidence = {
    v: 1,
    kind: 'evidence',
    decisions: ['gateway-1'],
    sha256: 'a'.repeat(64),
    size: 1,
    sealed: 'AA==',
  };
  for (const workload of ['full', 'live']) await sender.send({ ...jobFor(workload), ...evidence });
  const handled = [];
  const handle = async ({ workload }) => {
    if (workload === 'full' && handled.length === 0) throw new Postponed('no room');
    handled.push(workload);
  };
  const receiver = receiveFromSpool(folder, { handle }, quiet);
  t.teardown(() => receiver.close());
  await until('both', () => handled.length === 2);
  t.same(handled, ['live', 'full']);
});

t.test('the longest revocation and the highest risk of all workers stand', async (t) => {
  const [soon, late, past] = [Date.now() + 60_000, Date.now() + 120_000, Date.now() - 1];
  const all = new FleetNotices(`${scratch(t)}/notices`, { revoked: { eve: soon }, risks: {} });
  all.set({ revoked: { eve: late, old: past }, risks: { rob: [50, late], sam: [99, past] } }, 'worker-a');
  all.set({ revoked: {}, risks: { rob: [90, soon], sam: [10, late] } }, 'worker-b');
  t.strictSame(all.merged(), { revoked: { eve: late }, risks: { rob: [90, soon], sam: [10, late] } });
  t.strictSame(all.merged('worker-a').revoked, { eve: soon }, "a neighbour's files come before its notices");
});

t.test('workers that ask at the same moment admit no more than the budget holds', needs('nats-server'), async (t) => {
  const { servers } = await startNats(t);
  const { budget } = workerSchema.parse({ budget: { rate: 0, burst: 12, reserve: 0.25 } });
  const workers = ['a', 'b', 'c', 'd'].map((name) => {
    const link = new Link({ servers, prefix: 'custos' }, `worker-${name}`, quiet);
    t.teardown(() => link.close());
    return new SharedBudget(link, budget, () => 4, 60_000);
  });
  await until('the store', () => workers.every(({ isShared }) => isShared));
  const admitted = async (severity) => {
    const claim = { identity: undefined, severity, time: Date.now(), freeBytes: 2 ** 40 };
    const refusals = await Promise.all(
      workers.flatMap((worker) => Array.from({ length: 6 }, () => worker.admit(claim))),
    );
    return refusals.filter((refusal) => refusal === undefined).length;
  };
  t.same([await admitted('high'), await admitted('critical'), await admitted('critical')], [9, 3, 0]);
});
