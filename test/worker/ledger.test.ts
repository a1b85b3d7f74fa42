import t from 'tap';
import { formatTime } from '../../core/clock.js';
import { workerSchema } from '../../core/config/worker.js';
import { Ledger, STATE_EVERY_RECORDS } from '../../worker/incidents/ledger.js';
import { MAX_CAUSES } from '../../worker/incidents/unanswered.js';
import { logIn } from '../support/logs.js';
import { quiet, scratch } from '../support/scratch.js';

t.test('a restart rebuilds the same state, with an incident that is older than the last state record', async (t) => {
  const files = logIn(scratch(t), 'worker');
  const { budget } = workerSchema.parse({ budget: { burst: 1000 } });
  const start = async () => {
    const log = await files.open({ segmentBytes: 50_000 });
    const ledger = new Ledger(log, budget, quiet);
    await ledger.replay(files.folder);
    return { ledger, stop: () => ledger.close().then(() => log.close()) };
  };
  const view = ({ ledger }) =>
    JSON.parse(
      JSON.stringify([ledger.budget, [...ledger.contained], [...ledger.open.keys()], ledger.hasHandled('job-699')]),
    );

  const first = await start();
  for (let n = 0; n < 700; n++) {
    const time = formatTime(1_767_607_200_000 + n * 1000);
    const opened = {
      incident: `i${n}`,
      job: `job-${n}`,
      workload: 'shop',
      tier: 'full',
      target: { main: { pid: n, start: 1 } },
      charged: `who-${n % 5}`,
      cause: 'request',
      contain: ['kill'],
      signalled: time,
      received: time,
    };
    await first.ledger.record({ type: 'incident.opened', ...opened });
    if (n !== 3)
      await first.ledger.record({ type: 'incident.closed', incident: `i${n}`, status: 'complete', missing: [] });
  }
  const expected = view(first);
  t.same(expected.slice(2), [['i3'], true]);
  await first.stop();
  t.equal((await files.records('state')).length, 2);
  for (const _ of [1, 2]) {
    const again = await start();
    t.same(view(again), expected);
    await again.stop();
  }
});

t.test('a restart finds the signals that no incident took up, and not those that were only counted', async (t) => {
  const files = logIn(scratch(t), 'worker');
  const start = async () => {
    const log = await files.open();
    const ledger = new Ledger(log, workerSchema.parse({}).budget, quiet);
    await ledger.replay(files.folder);
    return [ledger, () => ledger.close().then(() => log.close())];
  };
  const [ledger, stop] = await start();
  const time = formatTime(1_767_607_200_000);
  const signal = (pid, rule, contain = []) =>
    ledger.record({ type: 'signal', outcome: 'acted', received: time, rule, asked: { instance: `${pid}:1`, contain } });
  const crowd = async (pid) => {
    const cause = { incident: `i${pid}`, cause: 'signal', rule: 'noise', contain: [], signalled: time, received: time };
    const ids = await Promise.all(Array.from({ length: MAX_CAUSES + 5 }, () => signal(pid, 'noise')));
    void ledger.record({ type: 'incident.opened', ...cause, signal: ids[0], target: { main: { pid, start: 1 } } });
    for (const id of ids.slice(1, MAX_CAUSES)) void ledger.record({ type: 'incident.joined', ...cause, signal: id });
  };
  const lost = [];
  await ledger.keepingPlace(async () => {
    lost.push(await signal(1, 'noise'));
    await crowd(2);
    await ledger.record({ type: 'incident.closed', incident: 'i2', status: 'complete', missing: [] });
    await Promise.all(Array.from({ length: STATE_EVERY_RECORDS }, () => ledger.record({ type: 'signal' })));
  });
  await crowd(3);
  lost.push(await signal(3, 'shell', ['kill']));
  await stop();
  for (const _ of [1, 2]) {
    const [again, stopAgain] = await start();
    t.same(
      again.unanswered.map(({ id }) => id),
      lost,
    );
    await stopAgain();
  }
});
