import { statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { formatTime } from '../../core/clock.js';
import { measureDeployment } from '../../planning/storage/from-logs.js';
import { makePlan } from '../../planning/storage/plan.js';
import { segmentName } from '../../recorder/verify/segments.js';
import { failure, scratch } from '../support/scratch.js';

const at = (second) => formatTime(Date.UTC(2026, 0, 5) + second * 1000);
const segment = (writer, first, entries) =>
  entries
    .map(({ second = 0, ...entry }, n) => ({
      id: `${writer}-${first + n}`,
      seq: first + n,
      time: at(second),
      ...entry,
    }))
    .map((record) => `${JSON.stringify(record)}\n`)
    .join('');
const decisions = (count, tierOf = () => 'routine', from = 0) =>
  Array.from({ length: count }, (_, n) => ({ type: 'decision', second: from + n, tier: tierOf(n) }));
const incident = (id, opened, sizes, captured?) =>
  [
    { type: 'incident.opened', cause: 'request', ...opened },
    ...(captured ? [{ type: 'capture.finished', bytes: captured }] : []),
    ...sizes.map((size) => ({ type: 'artifact.sealed', size: size * 10, stored: { size } })),
    { type: 'incident.closed', status: 'complete' },
  ].map((entry) => ({ ...entry, incident: id }));
const FIRST = `data/logs/gateway/${segmentName(0)}`;

async function planIn(t, files, period = {}) {
  const folder = scratch(t, { 'custos.yaml': 'worker:\ngateway: { listen: ${UNSET} }', ...files });
  const damage = [];
  const found = await measureDeployment(join(folder, 'custos.yaml'), period, (error) => damage.push(error.message));
  return { ...found, ...makePlan(found.layers), folder, damage };
}

t.test('rates come from the gateways, sizes from what the worker stored, and the cap from its budget', async (t) => {
  const tiers = (n) => (n < 4 ? 'full' : n < 14 ? 'targeted' : 'routine');
  const plan = await planIn(t, {
    'custos.yaml': 'worker: { budget: { rate: 0.01 } }',
    [FIRST]: segment('gateway', 0, [
      ...decisions(50, tiers),
      { type: 'capture', decision: 'gateway-4', tier: 'full', second: 50 },
      { type: 'capture', decision: 'gateway-20', tier: 'targeted', second: 50 },
    ]),
    [`data/logs/gateway-2/${segmentName(0)}`]: segment('gateway-2', 0, decisions(50)),
    [`data/logs/worker/${segmentName(0)}`]: segment('worker', 0, [
      ...incident('a', { tier: 'targeted', decisions: ['1', '2', '3'] }, [900]),
      ...incident('b', { tier: 'full' }, [700]),
      ...incident('c', { tier: 'full', target: {} }, [4000, 1000], 50_000),
      ...incident('d', { tier: 'full', target: {}, cause: 'operator' }, [7000], 70_000),
      { type: 'stop', second: 9000 },
    ]),
  });
  t.has(plan.parameters, { rate: 2, highRisk: 0.06, targeted: 0.1, targetedSize: 400, fullSize: 6000, cap: 0.01 });
  t.has(plan.origins, { rate: 'logs', fullSize: 'logs', cap: 'configuration', fullDays: 'reference' });
  t.has(plan.observed, { seconds: 50, decisions: 100, targetedCaptures: 4, fullCaptures: 2 });
});

t.test("a decision's size is that of the compressed segments, once there are any", async (t) => {
  const young = await planIn(t, { [FIRST]: segment('gateway', 0, decisions(10)) });
  t.equal(young.parameters.routineSize, Math.round(statSync(join(young.folder, FIRST)).size / 10));
  t.match(young.notes, [/shorter than a day/, /No segment .* compressed/, /no targeted capture/, /no full capture/]);
  t.has(young.origins, { targetedSize: 'reference', fullSize: 'reference' });
  const packed = gzipSync(segment('gateway', 0, decisions(20)));
  const older = await planIn(t, {
    [`${FIRST}.gz`]: packed,
    [`data/logs/gateway/${segmentName(20)}`]: segment('gateway', 20, decisions(10, undefined, 20)),
  });
  t.equal(older.parameters.routineSize, Math.round(packed.length / 20));
});

t.test('the byte budget is the cap where it binds first', async (t) => {
  const plan = await planIn(t, {
    [FIRST]: segment('gateway', 0, decisions(10)),
    [`data/logs/worker/${segmentName(0)}`]: segment(
      'worker',
      0,
      incident('a', { tier: 'full', target: {} }, [5], 2 ** 28),
    ),
  });
  t.equal(Math.round(plan.parameters.cap * 86_400), 400);
  t.match(plan.notes.join(), 'bytesPerDay');
});

t.test('a period narrows the rates, a damaged line is told of, and a log with no rate is refused', async (t) => {
  const files = {
    [FIRST]: `${segment(
      'gateway',
      0,
      decisions(100, (n) => (n > 80 ? 'targeted' : 'routine')),
    )}{oops\n`,
  };
  const plan = await planIn(t, files, { since: at(89.5), until: at(500) });
  t.has(plan.observed, { decisions: 10, seconds: 9.5 });
  t.equal(plan.parameters.targeted, 1);
  t.match(plan.damage, [/jsonl:101: /]);
  t.match(await failure(() => planIn(t, files, { since: at(200) })), { code: 'USAGE', message: /Widen --since/ });
  t.match(await failure(() => planIn(t, {})), { code: 'USAGE', message: /Send requests/ });
  t.match(await failure(() => planIn(t, { ...files, 'custos.yaml': '\nworker: { budget: { rate: -1 } }' })), {
    message: /custos.yaml:2: worker.budget.rate/,
  });
});
