import t from 'tap';
import { Attempts } from '../../bench/attempts.js';
import { measureFlood, pool } from '../../bench/flood.js';
import { floodStream } from '../../bench/flood-stream.js';
import { clopperPearson, showProportion } from '../../bench/intervals.js';
import { startRun } from '../../bench/run.js';

t.test("Clopper–Pearson intervals agree with SciPy's", async (t) => {
  for (const [count, of, low, high] of [
    [0, 200, 0, 0.018275340355],
    [200, 200, 0.981724659645, 1],
    [1, 66, 0.000383529585, 0.081552321095],
    [44, 66, 0.53986134315, 0.777969237278],
    [1000, 2000, 0.477850554231, 0.522149445769],
  ]) {
    const got = clopperPearson(count, of);
    t.ok(Math.abs(got.low - low) + Math.abs(got.high - high) < 1e-10, `${count} of ${of}`);
  }
  t.equal(showProportion(clopperPearson(44, 66)), '66.7 (54.0–77.8)');
  t.throws(() => clopperPearson(0, 0));
});

t.test("a stream has the paper's counts, and only its seed decides it", async (t) => {
  const events = floodStream(1, 'skewed');
  const legitimate = events.filter((event) => event.legitimate);
  t.same(
    [events.length - legitimate.length, legitimate.length, new Set(legitimate.map(({ who }) => who)).size],
    [63_708, 1199, 66],
  );
  t.ok(events.every(({ time }, n) => time >= (events[n - 1]?.time ?? 0) && time < 3_600_000));
  t.same(floodStream(1, 'skewed').slice(0, 50), events.slice(0, 50));
  t.notSame(floodStream(2, 'skewed').slice(0, 50), events.slice(0, 50));
});

t.test('shares stop one source, the reserve stops many, and neither stops many that are critical', async (t) => {
  const kept = [];
  await measureFlood(
    startRun('quick', undefined, (attempt) => kept.push(attempt)),
    1,
    [1, 10_000],
  );
  const cell = (arm, sources) => pool(new Attempts(kept), 'even', arm, sources);
  t.ok(kept.every(({ values: { captures } }) => captures > 0 && captures <= 4 + 0.05 * 3600));
  t.ok(cell('Global only', 1).coverage.share < 0.15);
  t.ok(cell('Per identity', 1).coverage.share > 0.9);
  t.equal(cell('Per identity', 10_000).coverage.share, cell('Global only', 10_000).coverage.share);
  t.ok(cell('Per identity', 10_000).critical.share < 0.05);
  t.ok(cell('Reserve', 10_000).critical.share > 0.7);
  t.ok(cell('Reserve, all the flood critical', 10_000).critical.share < 0.05);
});
