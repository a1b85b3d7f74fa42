import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import t from 'tap';
import { CSV_HEADER, toCsv } from '../../../console/cases/siem/csv.js';
import { Forwarder } from '../../../console/cases/siem/forwarder.js';
import { toOcsf } from '../../../console/cases/siem/ocsf.js';
import { positionPath } from '../../../console/cases/siem/position.js';
import { forwardSchema } from '../../../core/config/forward.js';
import { sha256 } from '../../../core/ids.js';
import { listSegments, segmentName } from '../../../recorder/verify/segments.js';
import { casesOf, decision } from '../../support/cases.js';
import { authority } from '../../support/certificates.js';
import { startUpstream } from '../../support/http.js';
import { logIn } from '../../support/logs.js';
import { needs } from '../../support/needs.js';
import { failure, quiet, until, writeFiles } from '../../support/scratch.js';

const STAMP = { id: 'gateway-4', time: '2026-01-05T10:00:00.123456Z' };
const ocsf = (record) => JSON.parse(JSON.stringify(toOcsf({ ...STAMP, ...record })));
const many = (count, more?) => Array.from({ length: count }, () => decision('ana', more));

t.test('OCSF', async (t) => {
  const denied = decision('ana', { verdict: 'deny', status: 403 });
  t.has(ocsf(denied), {
    class_uid: 6003,
    category_uid: 6,
    type_uid: 600302,
    action_id: 2,
    disposition_id: 2,
    status_id: 2,
    time: 1767607200123,
    metadata: { version: '1.8.0', product: { name: 'Custos' }, uid: 'gateway-4', profiles: ['security_control'] },
    actor: { user: { uid: 'ana' } },
    api: { operation: 'GET' },
    src_endpoint: { ip: '198.51.100.1' },
    http_request: { http_method: 'GET', url: { path: '/orders' } },
    http_response: { code: 403 },
    unmapped: denied,
  });
  t.has(
    ocsf({ ...denied, enforced: false }),
    { action_id: 3, status_id: 1 },
    'a deny that was let through was not blocked',
  );
  const odd = ocsf(decision(undefined, { action: 'PROPFIND', source: '' }));
  t.same(
    [odd.type_uid, odd.http_request.http_method, odd.actor.user.name, odd.src_endpoint],
    [600399, undefined, 'unknown', { name: 'unknown' }],
  );
  t.has(ocsf({ type: 'signal', severity: 'critical', name: 'Shell', sourceTime: '2026-01-05T09:59:59Z' }), {
    type_uid: 200401,
    category_uid: 2,
    severity_id: 5,
    time: 1767607199000,
    finding_info: { uid: 'gateway-4', title: 'Shell' },
  });
  t.has(ocsf({ type: 'incident.opened', incident: 'i', tier: 'full' }), {
    type_uid: 200401,
    finding_info: { uid: 'i' },
    is_alert: true,
  });
  t.has(ocsf({ type: 'contained', incident: 'i' }), { type_uid: 200402, finding_info: { uid: 'i' } });
  t.has(ocsf({ type: 'start' }), { class_uid: 0, type_uid: 99, activity_name: 'start', severity_id: 1 });
});

t.test('CSV cells stay text', async (t) => {
  const cellOf = (session) =>
    parse(`${CSV_HEADER}\n${toCsv({ ...STAMP, ...decision('ana', { session }) })}`, { columns: true })[0].session;
  for (const given of [
    '=1+1',
    '+1',
    '-1',
    '@SUM(A1)',
    ' =1',
    '＝1',
    '007',
    '12345678901234567890',
    '12e34',
    '1-2',
    "'a",
  ])
    t.equal(cellOf(given), `'${given}`);
  for (const given of ['a,"b"', 'josé', '10.0.0.1', 'a;b', STAMP.time]) t.equal(cellOf(given), given);
  t.same(['\t=1', 'a\r\n=1', 'a;=1'].map(cellOf), ['\\u0009=1', 'a\\u000d\\u000a=1', 'a\\u003b=1']);
  const unit = fc.constantFrom(...'=+-@;,"\'\t\r\n a1');
  t.doesNotThrow(() =>
    fc.assert(
      fc.property(fc.string({ unit }), (given) => !/(^|[;\r\n\t])[\s"]*[=+@-]/.test(cellOf(given).replace(/^"/, 'q'))),
      { seed: 7 },
    ),
  );
});

/** A receiver whose `answer` gives each batch's status, or nothing to leave it hanging. */
async function forwarding(t, settings = {}, tls?) {
  const cases = casesOf(t);
  const made = { ...cases, taken: [], warnings: [], answer: (_events) => 200 };
  const receiver = await startUpstream(
    t,
    async (request, response) => {
      const body = await text(request).catch(() => '');
      const events =
        settings.body === 'array'
          ? JSON.parse(body)
          : body
              .split('\n')
              .filter(Boolean)
              .map((line) => JSON.parse(line));
      const status = made.answer(events);
      if (status === 200) made.taken.push(...events.map(({ metadata }) => metadata.uid));
      if (status) response.writeHead(status, { location: '/elsewhere' }).end();
    },
    tls,
  );
  const logger = Object.assign(Object.create(quiet), { warn: (message) => made.warnings.push(message) });
  const start = (more = {}) => {
    const config = forwardSchema.parse({
      url: `${receiver.url}/in?key=secret`,
      interval: '10ms',
      batch: 5,
      ...settings,
      ...more,
    });
    const forwarder = new Forwarder({ config, dataDir: cases.dataDir, logger });
    t.teardown(() => forwarder.close());
    forwarder.start();
    return forwarder;
  };
  const all = async (writer = 'gateway') => (await logIn(cases.folder, writer).records()).map(({ id }) => id);
  const caughtUp = (forwarder) => until('the forwarder to catch up', () => forwarder.behind === 0);
  return Object.assign(made, { receiver, start, all, caughtUp });
}

t.test('an outage and a restart lose nothing and repeat nothing', async (t) => {
  const site = await forwarding(t, { timeout: '1s' });
  await site.write('gateway', many(11), { segmentBytes: 4096 });
  const first = site.start();
  await site.caughtUp(first);
  t.has(await failure(() => site.start()), { code: 'LOG_LOCKED' });

  const troubles = [503, 401, 302, undefined];
  site.answer = () => (troubles.length > 0 ? troubles.shift() : 500);
  await site.write('gateway', many(11), { segmentBytes: 4096 });
  await until('five failures', () => first.counts.failures >= 5);
  t.has([first.behind, first.counts], [13, { records: 13, missed: 0 }]);
  await first.close();
  t.match(site.warnings, [/answered 503/, /answered 401/, /answered 302/, /no answer within/]);
  t.notMatch(site.warnings.join(), 'secret');

  await site.write('worker', [{ type: 'note' }]);
  site.answer = () => 200;
  await site.caughtUp(site.start());
  t.same(site.taken, [...(await site.all()), ...(await site.all('worker'))]);
  t.same(new Set(site.receiver.seen.map(({ url }) => url)), new Set(['/in?key=secret']));
});

t.test('batches that are too large are halved', async (t) => {
  const site = await forwarding(t, { batch: 100, body: 'array' });
  const sizes = [];
  site.answer = (events) => (sizes.push(JSON.stringify(events).length) && events.length > 4 ? 413 : 200);
  await site.write('gateway', many(20, { reason: 'x'.repeat(30_000) }));
  await site.caughtUp(site.start());
  t.same([site.taken, Math.max(...sizes) <= 1_000_000], [await site.all(), true]);
});

t.test('expiry, replacement and a damaged position are told of', async (t) => {
  const site = await forwarding(t);
  const { folder } = logIn(site.folder);
  const run = async () => {
    const [forwarder, last] = [site.start(), (await site.all()).at(-1)];
    await until('the last record', () => site.taken.at(-1) === last && forwarder.behind === 0);
    await forwarder.close();
    t.same(site.taken.splice(0), await site.all());
    return forwarder.counts;
  };
  await site.write('gateway', many(1));
  await run();
  for (const count of [12, 1]) await site.write('gateway', many(count), { segmentBytes: 4096 });
  const [oldest, next] = listSegments(folder);
  rmSync(join(folder, `${segmentName(oldest)}.gz`));
  t.has(await run(), { missed: next - 3 });
  rmSync(folder, { recursive: true });
  await site.write('gateway', many(1));
  await run();
  writeFiles(site.dataDir, { 'forward/position.json': '{' });
  await run();
  t.match(site.warnings, [/records of gateway expired/, /is another log now/, /is damaged/]);
});

t.test('a position as the first release saved it is still read', async (t) => {
  const site = await forwarding(t);
  await site.write('gateway', many(1));
  const hash = sha256(logIn(site.folder).lines()[0]);
  writeFiles(site.dataDir, {
    'forward/position.json': `{"v":1,"logs":{"gateway":{"segment":0,"offset":0,"seq":0,"hash":"${hash}"}}}`,
  });
  const forwarder = site.start();
  await site.caughtUp(forwarder);
  await forwarder.close();
  t.same(
    [site.taken, JSON.parse(readFileSync(positionPath(site.dataDir), 'utf8')).logs.gateway.seq],
    [['gateway-1', 'gateway-2'], 2],
  );
});

t.test('credentials are read at each use, and go only over TLS or loopback', needs('openssl'), async (t) => {
  const ca = authority(t);
  const { cert, key } = ca.issue('/CN=siem');
  const site = await forwarding(t, { ca: ca.file }, { cert, key });
  const credentialsFile = join(site.folder, 'token');
  t.has(await failure(() => site.start({ credentialsFile })), { code: 'FILE_UNREADABLE' });
  writeFiles(site.folder, { token: '\uFEFFfirst\r\n' });
  await site.write('gateway', []);
  const forwarder = site.start({ credentialsFile });
  await site.caughtUp(forwarder);
  writeFiles(site.folder, { token: 'Splunk second' });
  await site.write('gateway', []);
  await site.caughtUp(forwarder);
  t.same(
    [...new Set(site.receiver.seen.map(({ headers }) => headers.authorization))],
    ['Bearer first', 'Splunk second'],
  );
  t.match(forwardSchema.safeParse({ url: 'http://siem.example', credentialsFile }).error.message, 'unencrypted');
  t.notOk(forwardSchema.safeParse({ url: 'no url', credentialsFile }).success);
});
