import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Attempts } from '../../bench/attempts.js';
import { atLeast, everyTime, show, table } from '../../bench/findings.js';
import { medianInterval } from '../../bench/intervals.js';
import { readJournal, startJournal } from '../../bench/journal.js';
import { writeReport } from '../../bench/report/report.js';
import { scaleOf } from '../../bench/report/scale.js';
import { orderOf, startRun } from '../../bench/run.js';

const upTo = (count) => Array.from({ length: count }, (_, index) => count - index);

t.test("a median's interval lies at the ranks of the sign test's tables", async (t) => {
  for (const [count, low, high] of [
    [1, 1, 1],
    [5, 1, 5],
    [6, 1, 6],
    [9, 2, 8],
    [20, 6, 15],
    [100, 40, 61],
    [200, 86, 115],
  ])
    t.same(medianInterval(upTo(count)), { value: (count + 1) / 2, low, high }, `${count} values`);
  t.equal(medianInterval([]), undefined);
});

t.test('each round has each arm once, and each arm gets to go first', async (t) => {
  for (const arms of [upTo(2), upTo(17)]) {
    const orders = upTo(200).map((round) => orderOf(arms, round));
    t.ok(orders.every((order) => order.toSorted((a, b) => b - a).join() === arms.join()));
    t.equal(new Set(orders.map(([first]) => first)).size, arms.length);
  }
});

t.test('a scale takes in its values at round ticks', async (t) => {
  t.same(scaleOf([3, 97], 0, 100).ticks, [0, 20, 40, 60, 80, 100]);
  t.same(scaleOf([-4, 7], 0, 100).ticks, [-4, -2, 0, 2, 4, 6, 8]);
  t.equal(Math.round(scaleOf([64, 8192], 0, 300, true).at(1000)), 200);
});

t.test('a run that was cut off is reported from its journal, with its failed attempt', async (t) => {
  const folder = t.testdir();
  const hardware = { cores: 2, processor: 'Abacus', memoryGiB: 4 };
  const note = startJournal(folder, { form: 'quick', began: '2026-01-05T10:00:00Z', hardware, software: {} });
  await startRun('quick', undefined, (attempt) => note({ benchmark: 'pair', attempt })).interleave('speed', 3, {
    slow: async (round) => (round === 1 ? Promise.reject(new Error('a | b')) : { rate: 10 ** round, ok: true }),
    fast: async (round) => ({ rate: (2 + round) * 10 ** round }),
  });
  appendFileSync(join(folder, 'attempts.jsonl'), '{"benchmark":"pair","att');

  const slow = new Attempts(readJournal(folder).benchmarks.pair.attempts).of('speed', 'slow');
  t.match(slow.count('ok'), { count: 2, of: 3 }, 'the failure counts against its arm');

  const report = (attempts) => {
    const ratio = attempts.of('speed', 'fast').ratio(attempts.of('speed', 'slow'), 'rate');
    return [
      table(['Fast / slow'], [[show(ratio, 1)]]),
      atLeast('Gain', ratio, 3, 1),
      atLeast('Absent', attempts.median('absent'), 1),
      everyTime('Fine', attempts.of('speed', 'slow'), ({ ok }) => ok),
      { kind: 'bars', name: 'gain', title: 'Gain', axis: 'Times', bars: [{ label: 'a <b>', ...ratio }] },
      { kind: 'lines', name: 'empty', title: 'Empty', x: { label: 'x', log: true }, y: { label: 'y' }, lines: [] },
    ];
  };
  t.equal(writeReport(folder, { pair: { title: 'A pair', report } }).sound, false);
  const read = (name) => readFileSync(join(folder, name), 'utf8');
  for (const line of [
    '2 × Abacus, 4 GiB',
    '**It was cut off.** Attempts: 6, of which 1 failed.',
    '| Fast / slow |\n|---|\n| 3.0 (2.0–4.0) |',
    '| Gain | at least 3 | 3.0 (2.0–4.0) | met |',
    '| Absent | at least 1 | - | not measured |',
    '| Fine | every time | 2 of 3 | **missed** |',
    '| speed: slow | 1 | a \\| b |',
    '![Gain](gain.svg)',
  ])
    t.ok(read('report.md').includes(line), line);
  t.match(JSON.parse(read('results.json')), { hardware, benchmarks: { pair: { attempts: { length: 6 } } } });
  t.match(read('gain.svg'), 'a &#60;b&#62;');
  t.notMatch(read('gain.svg') + read('empty.svg'), /NaN|Infinity/);
});
