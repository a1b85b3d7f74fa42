import { Readable } from 'node:stream';
import t from 'tap';
import { pack } from 'tar-stream';
import { Attempts } from '../../bench/attempts.js';
import { reportRace } from '../../bench/race/figures.js';
import { isAnywhere, search } from '../../bench/race/search.js';
import { planOf, stagger } from '../../bench/race/snapshots.js';

const sought = { secret: Buffer.from('open sesame'), connection: 255 };
const file = (artifact, ...chunks) => ({
  artifact,
  read: () => Readable.from(chunks.map((each) => Buffer.from(each))),
});
const sockets = (inode, state) => file('sockets.json', JSON.stringify({ sockets: [{ inode, state }] }));

function checkpoint(images) {
  const archive = pack();
  for (const [name, content] of Object.entries(images)) archive.entry({ name: `checkpoint/${name}` }, content);
  archive.finalize();
  return { artifact: 'checkpoint.tar', read: () => archive };
}

t.test('the secret counts only in memory, and the connection only if it is that one and established', async (t) => {
  for (const [artifacts, secret, connection] of [
    [[file('core.7', 'so long a start: op', 'en', ' sesame'), sockets(255, 'established')], true, true],
    [[file('core.7', 'open sesam'), file('processes.json', 'open sesame'), sockets(255, 'close-wait')], false, false],
    [[checkpoint({ 'mm-1.img': '', 'pages-1.img': 'open sesame', 'tcp-stream-ff.img': 'x' })], true, true],
    [
      [checkpoint({ 'fifo-data.img': 'open sesame', 'tcp-stream-fe.img': '' }), sockets(254, 'established')],
      false,
      false,
    ],
  ])
    t.same(await search(artifacts, sought), { secret, connection });
  t.equal(await isAnywhere([file('core.7', 'x'), file('processes.json', 'open sesame')], sought.secret), true);
  t.equal(await isAnywhere([file('core.7', 'x')], sought.secret), false);
});

t.test('periodic trials overlap, and their snapshots do not', async (t) => {
  t.same(planOf(2000, 0.75), { signal: 2500, snapshots: [0, 2000] });
  const plans = Array.from({ length: 20 }, (_, index) => planOf(index % 2 ? 1000 : 2000, (index + 0.5) / 20));
  const starts = stagger(plans, 250);
  const times = plans.flatMap(({ snapshots }, n) => snapshots.map((time) => time + starts[n])).sort((a, b) => a - b);
  t.ok(times.slice(1).every((time, index) => time - times[index] >= 250));
  t.ok(times.at(-1) < 1.25 * 250 * times.length);
});

t.test('one failed trial, or one by another memory method, misses the target', async (t) => {
  const good = { secret: true, connection: true, method: 'core' };
  const trials = [
    ['kill-first', { values: good }],
    ['exit-trap', { values: good }],
    ['exit-trap', { values: {}, error: 'no container' }],
    ['capture-complete-criu', { values: good }],
  ].map(([arm, outcome], round) => ({ series: 'race', arm, round, ...outcome }));
  const judged = reportRace(new Attempts(trials)).filter(({ met }) => met !== undefined);
  t.same(
    judged.map(({ result, met }) => [result, met]),
    [
      ['0 of 1', false],
      ['1 of 1', true],
      ['1 of 2', false],
    ],
  );
});
