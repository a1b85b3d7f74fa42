import t from 'tap';
import { formatTime } from '../../core/clock.js';
import { workerSchema } from '../../core/config/worker.js';
import { Ledger } from '../../worker/incidents/ledger.js';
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
