import fc from 'fast-check';
import t from 'tap';
import { MEASURED_SIZES, MiB, REFERENCE, tierRates } from '../../planning/storage/model.js';
import { makePlan } from '../../planning/storage/plan.js';

const planOf = (given) => makePlan([['flag', given]]);

t.test("the reference point is the paper's", async (t) => {
  t.has(makePlan(), {
    totalTB: 95.7,
    routineTB: 24.2,
    targetedTB: 36.7,
    fullTB: 34.8,
    routinePerSecond: 500,
    targetedPerSecond: 71.95,
    fullPerSecond: 0.05,
    admissionCeiling: 0.005,
    saturatingFalseEscalations: 0.0001,
  });
  t.has(planOf(MEASURED_SIZES), { totalTB: 46.3, routineTB: 7.02 });
});

t.test("each row of the paper's sensitivity table comes out, in the table and as a plan of its own", async (t) => {
  const rows = [
    ['fullSize', 128 * MiB, 78.3, 8192 * MiB, 1174],
    ['cap', 0.005, 64.4, 1, 756],
    ['fullDays', 7, 69, 365, 484],
    ['rate', 100, 46.9, 5000, 644],
    ['highRisk', 0.005, 91.9, 0.1, 116],
    ['targeted', 0.05, 76.8, 0.5, 191],
  ];
  t.strictSame(
    makePlan().sensitivity.map(({ parameter, low, high }) => [
      parameter,
      low.value,
      low.totalTB,
      high.value,
      high.totalTB,
    ]),
    rows,
  );
  for (const [name, low, lowTB, high, highTB] of rows)
    t.strictSame([planOf({ [name]: low }).totalTB, planOf({ [name]: high }).totalTB], [lowTB, highTB], name);
});

t.test('the ceiling falls with bursts and false escalations, and is never above 1', async (t) => {
  t.strictSame(makePlan().bursts.map(Object.values), [
    [1, 0.005],
    [5, 0.001],
    [20, 0.00025],
  ]);
  t.has(planOf({ burstFactor: 5, falseEscalations: 0.1 }), { admissionCeiling: 0.0005, totalTB: 95.7 });
  t.has(planOf({ rate: 1 }), { admissionCeiling: 1, fullPerSecond: 0.02, targetedPerSecond: 0.124 });
  t.has(planOf({ rate: 0, cap: 0 }), { admissionCeiling: 1, totalBytes: 0 });
  t.has(planOf({ cap: 0 }), { admissionCeiling: 0, fullTB: 0, targetedPerSecond: 72 });
});

t.test('every escalated decision is in exactly one tier', async (t) => {
  const upTo = (max) => fc.integer({ min: 0, max: 1e6 }).map((n) => (n / 1e6) * max);
  const given = fc.record({ rate: upTo(100), highRisk: upTo(0.5), targeted: upTo(0.5), cap: upTo(10) });
  const holds = ({ rate, highRisk, targeted, cap }) => {
    const rates = tierRates({ ...REFERENCE, rate, highRisk, targeted, cap });
    return rates.full <= cap && Math.abs(rates.full + rates.targeted - (highRisk + targeted) * rate) < 1e-9;
  };
  t.doesNotThrow(() => fc.assert(fc.property(given, holds), { seed: 1 }));
});

t.test('away from the reference point the table keeps its ratios, within what shares can be', async (t) => {
  const range = (given, name) => {
    const { low, high } = planOf(given).sensitivity.find(({ parameter }) => parameter === name);
    return [low.value, high.value];
  };
  t.same(range({ rate: 50 }, 'rate'), [10, 500]);
  t.same(range({ highRisk: 0.4, targeted: 0.5 }, 'highRisk'), [0.1, 0.5]);
  t.same(range({ highRisk: 0 }, 'highRisk'), [0.005, 0.1]);
  t.throws(() => planOf({ highRisk: 0.9 }), { code: 'USAGE', message: /add up to more than 1/ });
});
