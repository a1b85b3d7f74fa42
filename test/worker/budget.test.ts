import fc from 'fast-check';
import t from 'tap';
import { workerSchema } from '../../core/config/worker.js';
import {
  chargeBytes,
  chargeCapture,
  FULL_BUDGET,
  MAX_IDENTITY_BUCKETS,
  refusalOf,
} from '../../worker/admission/budget.js';

function budgetOf(settings = {}) {
  const config = workerSchema.parse({ budget: settings }).budget;
  const budget = {
    state: FULL_BUDGET,
    ask(identity, seconds = 0, severity = 'high', freeBytes = 2 ** 40) {
      const refusal = refusalOf(budget.state, config, { identity, severity, time: seconds * 1000, freeBytes });
      if (!refusal) budget.state = chargeCapture(budget.state, config, identity, seconds * 1000);
      return refusal ?? 'admitted';
    },
    spend(bytes) {
      budget.state = chargeBytes(budget.state, config, bytes, 0);
    },
  };
  return budget;
}

t.test('the global bucket holds four, and gains one in twenty seconds', async (t) => {
  const { ask } = budgetOf({ reserve: 0 });
  t.same(
    [...'abcde'].map((identity) => ask(identity)),
    [...Array(4).fill('admitted'), 'budget'],
  );
  t.same([ask('f', 19.9), ask('f', 20), ask('g', 20)], ['budget', 'admitted', 'budget']);
});

t.test("an identity's bucket starts full and refills at c/(K+1), and a refusal charges neither", async (t) => {
  const { ask } = budgetOf({ reserve: 0, identities: 4 });
  t.same([ask('a'), ask('a'), ask('a'), ask('a')], ['admitted', 'admitted', 'identity-budget', 'identity-budget']);
  t.same([ask('b'), ask('c'), ask('d'), ask('d')], ['admitted', 'admitted', 'budget', 'budget']);
  t.same([ask('d', 40), ask('d', 40)], ['admitted', 'admitted']);
  t.same([ask('a', 99), ask('a', 100)], ['identity-budget', 'admitted']);
});

t.test('a flood from thousands of identities cannot starve a critical signal', async (t) => {
  const critical = (reserve) => {
    const { ask } = budgetOf({ reserve });
    let admitted = 0;
    for (let tick = 1; tick <= 36_000; tick++) {
      ask(`flood-${tick % 5000}`, tick / 10);
      if (tick % 600 === 37 && ask(`critical-${tick}`, tick / 10, 'critical') === 'admitted') admitted++;
    }
    return admitted;
  };
  t.same([critical(0.25), critical(0)], [60, 0]);
});

t.test('bytes and free space', async (t) => {
  const { ask, spend } = budgetOf({ bytesPerDay: 86_400_000, minFree: 1000 });
  t.equal(ask('a', 0, 'critical', 1000), 'free-space');
  spend(70_000_000);
  t.same([ask('a'), ask('a', 0, 'critical')], ['byte-budget', 'admitted']);
  spend(20_000_000);
  t.same([ask('b', 3600, 'critical'), ask('b', 3601, 'critical')], ['byte-budget', 'admitted']);
});

t.test('no sequence of claims gets more than the burst and the rate allow', async (t) => {
  const claims = fc.array(fc.tuple(fc.nat(8), fc.nat(30), fc.constantFrom('high', 'critical')), {
    maxLength: 200,
    size: 'max',
  });
  const bounded = fc.property(claims, (list) => {
    const { ask } = budgetOf();
    let [seconds, admitted] = [0, 0];
    return list.every(([identity, wait, severity]) => {
      seconds += wait / 3;
      if (ask(`i${identity}`, seconds, severity) === 'admitted') admitted++;
      return admitted <= 4 + 0.05 * seconds + 1e-9;
    });
  });
  t.doesNotThrow(() => fc.assert(bounded, { seed: 4, numRuns: 200 }));
});

t.test('its state stays small enough for one record', async (t) => {
  const budget = budgetOf({ burst: 1000, reserve: 0 });
  for (let n = 0; n < 1000; n++) budget.ask(String(n).padStart(16, '0'), 1_767_607_200.123456 + n / 7);
  t.equal(Object.keys(budget.state.identities).length, MAX_IDENTITY_BUCKETS);
  t.ok(JSON.stringify(budget.state).length < 35_000);
});
