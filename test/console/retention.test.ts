import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { verifyCase } from '../../console/cases/bundle/verify.js';
import { keptFor } from '../../console/retention/periods.js';
import { sweep } from '../../console/retention/sweep.js';
import { State } from '../../console/state.js';
import { sha256 } from '../../core/ids.js';
import { expireSegment } from '../../recorder/expire.js';
import { newSigner, readVerifierKey } from '../../recorder/keys.js';
import { orderPath, readOrder, writeOrder } from '../../recorder/orders.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';
import { readSummary } from '../../recorder/verify/summary.js';
import { consoleOf, WHY } from '../support/console.js';
import { logIn } from '../support/logs.js';
import { until } from '../support/scratch.js';

t.jobs = 4;
const DAY = 86_400_000;
const SMALL = { segmentBytes: 4096 };
const pad = async (log, count) => {
  for (let n = 0; n < count; n++) await log.append({ type: 'note', padding: 'x'.repeat(1000) });
  await log.checkpoint();
};

t.test('retention has its defaults, and one person cannot shorten it', async (t) => {
  const site = await consoleOf(t);
  const [incident, olga] = [await site.incident(), await site.token('olga', 'operator')];
  t.same((await site.call(olga, '/v1/retention')).json().inForce, {
    routine: 365 * DAY,
    targeted: 90 * DAY,
    full: 30 * DAY,
  });
  await site.start({ retention: { full: '2s' } });
  await site.approve(await site.call(olga, '/v1/retention', WHY));
  await site.start({ retention: { full: '1s' }, classes: { phi: { retention: { full: '2000d' } } } });
  t.same(
    [undefined, 'phi', 'gone'].map((name) => keptFor(site.custody(), 'full', name)),
    [30 * DAY, 2000 * DAY, Infinity],
  );
  t.equal((await site.call(olga, '/v1/retention', WHY)).status, 202, 'an approval of other periods does not count');
  const sealed = Date.now();
  await until('the new period to pass', () => Date.now() > sealed + 1000);
  await sweep(site.custody());
  t.ok(existsSync(site.master(incident)));
  t.equal((await site.withTwo(olga, '/v1/retention')).status, 200);
  await site.recorded('evidence.expired');
});

t.test('evidence expires by tier and class, on record, unless it is held', async (t) => {
  const site = await consoleOf(t, {
    retention: { full: '1s' },
    classes: { phi: { retention: { full: '1d' } }, pci: { retention: { targeted: '1s' } } },
  });
  const ana = await site.token('ana', 'investigator');
  const held = await site.incident();
  await site.call(ana, `/v1/incidents/${held}/hold`, WHY);
  const kept = [
    held,
    await site.incident(undefined, { tier: 'targeted' }),
    await site.incident(undefined, { class: 'phi' }),
  ];
  const due = [await site.incident(undefined, { tier: 'targeted', class: 'pci' }), await site.incident()];
  for (const incident of due) {
    t.has(await site.recorded('evidence.expired', (record) => record.incident === incident), {
      artifacts: [{ name: 'core.1', sha256: sha256('a secret') }],
    });
    await until('its master to go', () => !existsSync(site.master(incident)));
  }
  t.ok(kept.every((incident) => existsSync(site.master(incident))));
  t.same(await site.faults(), []);
  await site.withTwo(ana, `/v1/incidents/${held}/hold/lift`);
  await t.resolves(until('the master that was held to go', () => !existsSync(site.master(held))));
});

t.test('a second hold does not hide the first, from the list or from whoever approves lifting it', async (t) => {
  const site = await consoleOf(t);
  const [ana, olga] = [await site.token('ana', 'investigator'), await site.token('olga', 'operator')];
  const path = `/v1/incidents/${await site.incident()}/hold`;
  for (const [token, reason] of [
    [ana, 'Doe'],
    [ana, 'Doe'],
    [olga, 'Roe'],
  ])
    await site.call(token, path, { reason });
  await site.start();
  t.has((await site.call(ana, '/v1/holds')).json().holds, [
    { by: { sub: 'olga' }, reason: 'Roe; also held by ana: Doe' },
  ]);
  t.has((await site.call(olga, `${path}/lift`, WHY)).json().terms, { held: 'by olga: Roe; also held by ana: Doe' });
});

t.test('logs expire around what is kept, and live state outlives them', async (t) => {
  const site = await consoleOf(t, {
    retention: { routine: '1s', full: '1s' },
    log: { segmentSize: '4KiB' },
    console: { silence: '3s' },
  });
  const gatewayFiles = logIn(site.folder);
  const [gateway, worker] = [await gatewayFiles.open(SMALL), await site.workerLog(SMALL)];
  t.teardown(() => gateway.close());
  const ana = await site.token('ana', 'investigator');
  await pad(gateway, 6);
  const first = gunzipSync(
    await gateway.settled().then(() => readFileSync(join(gatewayFiles.folder, `${segmentName(0)}.gz`))),
  );
  const { id: decision } = await gateway.append({ type: 'decision' });
  await pad(gateway, 10);
  const held = await site.incident(undefined, { decision });
  await site.call(ana, `/v1/incidents/${held}/hold`, WHY);
  await pad(worker, 5);
  const [passing, targeted] = [
    await site.incident(),
    await pad(worker, 5).then(() => site.incident(undefined, { tier: 'targeted' })),
  ];
  await pad(worker, 5);
  await worker.append({ type: 'state', openSince: worker.size });
  await pad(worker, 5);
  await site.grant(ana, held);

  const expired = await until(
    'the first segment to expire',
    async () => (await gatewayFiles.records('log.expired').catch(() => []))[0],
  );
  t.has(expired, { first: 0, sha256: sha256(first) });
  const stillThere = async (log, pick) => (await log.records().catch(() => undefined))?.some(pick) ?? true;
  await until(
    "the passing incident's records to expire",
    async () => !(await stillThere(site.worker, ({ incident }) => incident === passing)),
  );
  await until(
    "the gateway's later records to expire",
    async () => !(await stillThere(gatewayFiles, ({ seq }) => seq === 12)),
  );
  await until(
    "one of the console's segments to expire",
    async () => (await site.log.records('log.expired').catch(() => [])).length > 0,
  );
  t.same(await site.faults(), [], 'while it is in use');
  await site.stop();
  await gateway.close();
  await site.stopWorker();
  t.ok(await stillThere(gatewayFiles, ({ id }) => id === decision), 'the decision behind a held incident stays');
  t.same(
    (await site.worker.records('artifact.sealed')).map(({ incident }) => incident),
    [held, targeted],
  );
  t.equal((await site.worker.records('state')).length, 1, "and so does the worker's own state");

  await site.start();
  t.has((await site.call(ana, '/v1/holds')).json().holds, [{ incident: held }]);
  t.equal((await site.read(ana, held)).text, 'a secret');
  t.same(await site.faults(), []);

  const exported = join(site.folder, 'case.tar');
  writeFileSync(exported, (await site.withTwo(ana, `/v1/incidents/${held}/export`)).bytes);
  const keys = ['gateway', 'worker', 'console'].map((writer) => readVerifierKey(site.keysDir, writer));
  const verified = await verifyCase(exported, { keys });
  t.has(verified, { ok: true, artifacts: 1 }, 'a case from logs that have partly expired verifies');
  t.has(
    verified.logs.find(({ log }) => log === 'gateway'),
    { records: 1 },
  );
  t.match(verified.notes.join(), /gateway's log are past their retention/);
});

t.test('a restatement rebuilds the state without the records before it', async (t) => {
  const [state, again] = [new State(), new State()];
  const time = '2026-01-05T10:00:00.000000Z';
  state.apply({ type: 'retention.set', retention: { routine: DAY, targeted: DAY, full: DAY } }, time, 0);
  for (let n = 0; n < 300; n++)
    state.apply({ type: 'legalhold.placed', incident: `${n}`, by: {}, reason: '\0'.repeat(1024) }, time, n);
  const parts = state.restate();
  t.ok(parts.length > 1 && parts.every((part) => JSON.stringify(part).length < 60_000));
  for (const part of parts.slice(0, -1)) again.apply(part, time, 0);
  t.equal(again.tables.holds.size, 0, 'one that was cut short changes nothing');
  for (const part of parts) again.apply(part, time, 0);
  t.same(again.tables, state.tables);
});

t.test("expiry hides no removal, not even with the writer's own key", async (t) => {
  const site = await consoleOf(t);
  const files = logIn(site.folder);
  const gateway = await files.open(SMALL);
  t.teardown(() => gateway.close());
  await pad(gateway, 12);
  await gateway.settled();
  await site.witnessed('gateway', gateway.size);
  await site.stop();
  const span = readSummary(files.folder, 0);

  const order = { ...readOrder(orderPath(site.dataDir, 'gateway'), site.keysDir), expire: [span], heartbeatMs: 100 };
  const real = readFileSync(join(site.keysDir, 'console.vkey'), 'utf8');
  await writeOrder(site.dataDir, 'gateway', order, newSigner(real.split('+')[0]));
  t.throws(
    () => readOrder(orderPath(site.dataDir, 'gateway'), site.keysDir),
    /no trusted key/,
    'only the console can order it',
  );

  const path = join(files.folder, `${segmentName(0)}.gz`);
  const segment = readFileSync(path);
  rmSync(path);
  t.match(await site.faults(), [{ log: 'gateway', seq: 0, message: /no signed record says that it expired/ }]);
  writeFileSync(path, segment);
  await expireSegment(gateway, files.folder, span);
  t.notOk(listSegments(files.folder).includes(0));
  t.match(await site.faults(), [{ log: 'gateway', seq: 0, message: /the console did not order/ }]);
  await site.start();
  t.has(await site.recorded('alarm.raised'), { log: 'gateway', kind: 'removal' });
});

t.test("while a worker's log cannot be read, nothing expires and the console still answers", async (t) => {
  const site = await consoleOf(t, { retention: { full: '1s' } });
  await site.stop();
  const worker = await site.workerLog(SMALL);
  const [early, sealed] = [await site.incident(), Date.now()];
  await pad(worker, 9);
  const late = await site.incident();
  await site.stopWorker();
  const path = join(site.worker.folder, `${segmentName(listSegments(site.worker.folder)[1])}.gz`);
  rmSync(path);
  writeFileSync(path, 'not gzip');
  await site.start();
  await until('its retention to pass', () => Date.now() > sealed + 1100);
  await sweep(site.custody());
  t.ok(existsSync(site.master(early)));
  const ana = await site.token('ana', 'investigator');
  t.equal((await site.call(ana, `/v1/incidents/${early}/hold`, WHY)).status, 201);
  t.has((await site.call(ana, `/v1/incidents/${late}/hold`, WHY)).json(), { rule: 'log-unreadable' });
});
