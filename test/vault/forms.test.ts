import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import * as aws from '@aws-sdk/client-s3';
import t from 'tap';
import { parseTime } from '../../core/clock.js';
import { loadConfig } from '../../core/config/load.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';
import { diskVault } from '../../vault/disk.js';
import { readKeys } from '../../vault/s3/client.js';
import { openStore, probeStore } from '../../vault/s3/open.js';
import { PART_BYTES, partsOf } from '../../vault/s3/parts.js';
import { Ledger } from '../../worker/incidents/ledger.js';
import { Uploads } from '../../worker/uploads.js';
import { asLines, backlogAt, bucketOf } from '../support/buckets.js';
import { consoleOf, WHY } from '../support/console.js';
import { logIn } from '../support/logs.js';
import { needs } from '../support/needs.js';
import { CEPH, startS3 } from '../support/s3.js';
import { collect, failure, quiet, scratch, until } from '../support/scratch.js';

t.jobs = 3;
const DAY = 86_400_000;
const WITH_S3 = needs(...CEPH);
const shared = WITH_S3.skip ? undefined : await storeOf(t);
const { s3, users } = shared ?? {};

const configOf = (t, given) => loadConfig(join(scratch(t, { 'c.json': { worker: {}, ...given } }), 'c.json'));
const at = (incident, rest) => `/v1/incidents/${incident}${rest}`;
const put = (client, { Bucket, Key }, Body) =>
  client.send(
    new aws.PutObjectCommand({ Bucket, Key, Body, ContentMD5: createHash('md5').update(Body).digest('base64') }),
  );
const pad = async (log, count) => {
  for (let n = 0; n < count; n++) await log.append({ type: 'note', padding: 'x'.repeat(1000) });
  await log.checkpoint();
  await log.settled();
};

async function storeOf(t) {
  const s3 = await startS3(t);
  return { s3, users: { worker: await s3.createUser('worker'), console: await s3.createUser('console') } };
}

async function onDisk(t, settings = {}) {
  const site = await consoleOf(t, settings);
  return {
    ...site,
    ana: await site.token('ana', 'investigator'),
    kept: site.incident,
    has: async (incident) => existsSync(site.master(incident)),
    lose: async (incident) => rmSync(site.master(incident)),
  };
}

async function inBucket(t, { lock = 'compliance', ...settings } = {}, { s3, users } = shared) {
  const bucket = await bucketOf(t, s3, users, { lock: lock !== 'none' });
  const site = await onDisk(t, { ...settings, vault: bucket.vault('console', { lock }) });
  /** What a worker does at its start, with its own keys. Gives what is left. */
  const upload = async () => {
    const { vault, worker } = configOf(t, { vault: bucket.vault('worker', { lock }) });
    const [log, config] = [await site.workerLog(), loadConfig(site.file)];
    const [ledger, store] = [new Ledger(log, worker.budget, quiet), await openStore(vault.s3)];
    const uploads = new Uploads({ config, ledger, store, disk: diskVault(site.dataDir), logger: quiet });
    uploads.start();
    await uploads.close(60_000);
    await ledger.close();
    await log.checkpoint();
    return uploads.backlog().objects;
  };
  return {
    ...site,
    bucket,
    upload,
    async kept(...args) {
      const incident = await site.incident(...args);
      await upload();
      if (existsSync(join(site.dataDir, 'vault', incident))) throw new Error('the local copy is still there');
      return incident;
    },
    has: async (incident) => (await bucket.versions(`masters/${incident}/`)).length > 0,
    async lose(incident) {
      const [object] = await bucket.versions(`masters/${incident}/`);
      await s3.client.send(
        new aws.DeleteObjectCommand({ ...object, BypassGovernanceRetention: lock === 'governance' || undefined }),
      );
    },
    locks: (incident) => bucket.locks(`masters/${incident}/`),
    caughtUp: () => until('the backlog to clear', async () => (await backlogAt(site.url())).objects === 0),
  };
}

const FORMS = [
  ['disk', {}, onDisk],
  ['S3', WITH_S3, (t, settings) => inBucket(t, { lock: 'governance', ...settings })],
  ['S3 without locks', WITH_S3, (t, settings) => inBucket(t, { lock: 'none', ...settings })],
];

for (const [form, options, siteOf] of FORMS) {
  t.test(`${form}: evidence is read, searched, exported and verified, and its loss is seen`, options, async (t) => {
    const site = await siteOf(t);
    const { ana } = site;
    const incident = await site.kept({ 'core.1': 'it holds a secret', empty: '' });
    await site.grant(ana, incident);
    t.same(
      [(await site.read(ana, incident)).text, (await site.read(ana, incident, 'empty')).text],
      ['it holds a secret', ''],
    );
    t.has((await site.call(ana, at(incident, '/artifacts/core.1/search'), { text: 'secret' })).json(), {
      matches: [{ offset: 11 }],
    });
    t.match(await site.withTwo(ana, at(incident, '/export')), { status: 200, text: /it holds a secret/ });
    t.same(await site.faults(), []);
    await site.lose(incident);
    t.match(await site.faults(), { length: 1, 0: { kind: 'missing', incident, artifact: 'core.1' } });
    t.equal((await site.read(ana, incident)).json().rule, 'damaged');
  });

  t.test(`${form}: masters go by expiry and by deletion, unless they are held`, options, async (t) => {
    const site = await siteOf(t, { retention: { full: '5s', targeted: '5s' } });
    const { ana } = site;
    const held = await site.kept();
    await site.call(ana, at(held, '/hold'), WHY);
    const deleted = await site.kept(undefined, { tier: 'targeted' });
    t.equal((await site.withTwo(ana, at(deleted, '/delete'))).status, 200);
    const expired = await site.kept();
    await site.recorded('evidence.expired', ({ incident }) => incident === expired);
    await until('both to go', async () => !(await site.has(expired)) && !(await site.has(deleted)));
    t.same([await site.has(held), await site.faults()], [true, []]);
    await site.withTwo(ana, at(held, '/hold/lift'));
    await until('the held one to go', async () => !(await site.has(held)));
    t.same(await site.faults(), []);
  });
}

t.test('a worker can only put, and what it puts over a master changes nothing', WITH_S3, async (t) => {
  const site = await inBucket(t, { classes: { phi: { retention: { full: '400d' } } } });
  const large = randomBytes(PART_BYTES + 1000).toString('base64');
  const incidents = [
    await site.kept({ 'core.1': large }),
    await site.kept(undefined, { tier: 'targeted' }),
    await site.kept(undefined, { class: 'phi' }),
  ];
  const [sealed, stored] = [await site.worker.records('artifact.sealed'), await site.worker.records('artifact.stored')];
  for (const [index, days] of [30, 90, 400].entries()) {
    const until = Math.floor(parseTime(sealed[index].time) / 1000) * 1000 + days * DAY;
    t.same(await site.locks(incidents[index]), [{ mode: 'COMPLIANCE', until, held: false }]);
    t.equal(parseTime(stored[index].lockedUntil), until);
  }
  const [incident] = incidents;
  const [object] = await site.bucket.versions(`masters/${incident}/`);
  t.match((await s3.client.send(new aws.HeadObjectCommand(object))).ETag, /-2"$/, 'it went in two parts');
  const { client } = users.worker;
  for (const attempt of [
    () => client.send(new aws.GetObjectCommand(object)),
    () => client.send(new aws.GetObjectCommand({ ...object, VersionId: undefined })),
    () => client.send(new aws.PutObjectAclCommand({ ...object, ACL: 'public-read' })),
    () => client.send(new aws.ListObjectVersionsCommand({ Bucket: object.Bucket })),
    () => client.send(new aws.DeleteObjectCommand({ ...object, VersionId: undefined })),
    () => client.send(new aws.PutObjectLegalHoldCommand({ ...object, LegalHold: { Status: 'OFF' } })),
    () => put(client, { ...object, Key: 'prod/logs/gateway/x' }, 'x'),
    () => put(users.console.client, object, 'x'),
    () => s3.client.send(new aws.DeleteObjectCommand({ ...object, BypassGovernanceRetention: true })),
  ])
    t.equal((await failure(attempt)).name, 'AccessDenied', String(attempt));

  const { VersionId } = await put(client, object, 'other bytes');
  await site.grant(site.ana, incident);
  t.ok((await site.read(site.ana, incident)).text === large);
  t.match(await site.faults(), { length: 1, 0: { kind: 'unaccounted', incident, message: VersionId } });
});

t.test('a crash repeats an upload harmlessly, and a deletion waits for the lock of both', WITH_S3, async (t) => {
  const site = await inBucket(t, { retention: { full: '10s' } });
  const incident = await site.incident();
  const master = readFileSync(site.master(incident));
  await put(users.worker.client, { Bucket: site.bucket.Bucket, Key: `prod/masters/${incident}/core.1.gz.age` }, master);
  await site.upload();
  mkdirSync(join(site.dataDir, 'vault', incident));
  writeFileSync(site.master(incident), master);
  await site.upload();
  t.same(
    [(await site.locks(incident)).length, readdirSync(join(site.dataDir, 'vault')), await site.faults()],
    [2, [], []],
    'one before its record is made again, and one after it is not',
  );

  const [{ lockedUntil }] = await site.worker.records('artifact.stored');
  await site.grant(site.ana, incident);
  const { removal } = (await site.withTwo(site.ana, at(incident, '/delete'))).json();
  t.match(removal, { waitsFor: 'lock', lockedUntil, message: `until ${lockedUntil.slice(0, 19)}Z` });
  t.same((await site.call(site.ana, at(incident, ''))).json().removal, removal);
  t.same(
    [(await site.read(site.ana, incident)).status, await site.has(incident), await site.faults()],
    [410, true, []],
  );
  await site.start();
  t.ok((await site.recorded('evidence.removed')).time >= lockedUntil);
  t.match(await site.log.records('evidence.locked'), { length: 1, 0: { incident, lockedUntil } });
  t.same([await site.has(incident), (await site.call(site.ana, at(incident, ''))).json().removal], [false, undefined]);
});

t.test('a hold keeps a master whose deletion waits', WITH_S3, async (t) => {
  const site = await inBucket(t, { retention: { full: '6s' } });
  const incident = await site.kept();
  const { removal } = (await site.withTwo(site.ana, at(incident, '/delete'))).json();
  await site.call(site.ana, at(incident, '/hold'), WHY);
  await until('the lock to end', () => Date.now() > parseTime(removal.lockedUntil));
  await site.custody().keeper.round();
  t.has(
    [await site.locks(incident), (await site.call(site.ana, at(incident, ''))).json().removal],
    [[{ held: true }], { waitsFor: 'hold' }],
  );
  await site.withTwo(site.ana, at(incident, '/hold/lift'));
  await site.recorded('evidence.removed');
  t.notOk(await site.has(incident));
});

t.test('holds, deletions and masters catch up after an outage and a restart', WITH_S3, async (t) => {
  const own = await storeOf(t);
  const [site, { s3 }] = [await inBucket(t, {}, own), own];
  const { ana } = site;
  const [lifted, placed, deleted] = [await site.kept(), await site.kept(), await site.kept()];
  await site.call(ana, at(lifted, '/hold'), WHY);
  t.has(await site.locks(lifted), [{ held: true }]);
  await site.grant(ana, placed);
  await site.approve(await site.call(ana, at(placed, '/export'), WHY));

  await s3.stop();
  const late = await site.incident();
  t.equal(await site.upload(), 1);
  // As in a fleet, where the worker's disk is out of the console's sight.
  renameSync(join(site.dataDir, 'vault'), join(site.folder, 'elsewhere'));
  await site.grant(ana, late);
  for (const incident of [placed, late]) t.equal((await site.call(ana, at(incident, '/hold'), WHY)).status, 201);
  await site.withTwo(ana, at(lifted, '/hold/lift'));
  t.ok((await site.withTwo(ana, at(deleted, '/delete'))).json().removal);
  const replies = [
    await site.read(ana, placed),
    await site.call(ana, at(placed, '/export'), WHY),
    await site.read(ana, late),
  ];
  t.same(
    replies.map((reply) => `${reply.status} ${reply.json().rule}`),
    ['503 store-failed', '503 store-failed', '503 not-stored'],
  );
  t.match(await site.faults(), { length: 1, 0: { kind: 'unreadable', message: /ECONNREFUSED/ } });
  await site.start();
  const { age } = await until('the backlog to show', async () => {
    const backlog = await backlogAt(site.url());
    return backlog.objects === 4 && backlog;
  });
  t.ok(age > 0);

  await s3.start();
  t.same(await site.faults(), [], 'a master on its way is no fault');
  renameSync(join(site.folder, 'elsewhere'), join(site.dataDir, 'vault'));
  t.equal(await site.upload(), 0);
  await until('the late master to be held', async () => (await site.locks(late))[0].held);
  await site.caughtUp();
  t.has([await site.locks(lifted), await site.locks(placed)], [[{ held: false }], [{ held: true }]]);
  t.equal((await site.call(ana, at(placed, '/export'), WHY)).status, 200, 'the approval was not used up');
  t.same([await site.log.records('evidence.damaged'), (await site.log.records('evidence.locked')).length], [[], 1]);
});

t.test('locks grow with a longer retention, once it is approved', WITH_S3, async (t) => {
  const site = await inBucket(t, { lock: 'governance' });
  const incident = await site.kept();
  const [{ until: first }] = await site.locks(incident);
  await site.start({ retention: { full: '50d' } });
  await site.custody().keeper.round();
  t.has(await site.locks(incident), [{ until: first }]);
  await site.withTwo(await site.token('olga', 'operator'), '/v1/retention');
  await site.custody().keeper.round();
  t.has(await site.locks(incident), [{ mode: 'GOVERNANCE', until: first + 20 * DAY }]);
});

t.test('a disk vault moves to the store, but for a master that is damaged', WITH_S3, async (t) => {
  const site = await inBucket(t);
  await site.start({ vault: undefined });
  const [sound, damaged] = [await site.incident(), await site.incident()];
  rmSync(site.master(damaged));
  writeFileSync(site.master(damaged), 'not the master');
  await site.grant(site.ana, sound);
  await site.start({ vault: site.bucket.vault('console') });
  t.equal((await site.read(site.ana, sound)).text, 'a secret');
  t.same(
    [await site.upload(), await site.has(damaged), readdirSync(join(site.dataDir, 'vault'))],
    [1, false, [damaged]],
  );
  t.equal((await site.read(site.ana, sound)).text, 'a secret');
  t.match(await site.faults(), { length: 1, 0: { kind: 'damaged', incident: damaged } });
  await site.start({ vault: undefined });
  t.match((await site.read(site.ana, sound)).json(), { rule: 'store-failed', message: /vault\.s3/ });
});

t.test('closed segments are kept once, held with their incident, and restore a log', WITH_S3, async (t) => {
  const site = await inBucket(t, { classes: { phi: { retention: { full: '2000d' } } } });
  const files = logIn(site.folder, 'gateway-a');
  const gateway = await files.open({ segmentBytes: 4096 });
  await pad(gateway, 6);
  const { id: decision, seq } = await gateway.append({ type: 'decision' });
  await pad(gateway, 6);
  await gateway.close();
  const closed = listSegments(files.folder).slice(0, -1);
  const path = (first) => `logs/gateway-a/${segmentName(first)}.gz`;
  const own = closed.findLast((first) => first <= seq);
  const incident = await site.kept(undefined, { decision, class: 'phi' });
  await site.call(site.ana, at(incident, '/hold'), WHY);
  await until('its segment to be held', async () => (await site.bucket.locks(path(own)))[0]?.held);
  await site.caughtUp();
  await site.start();
  await site.custody().keeper.round();
  for (const first of closed) {
    const locks = await site.bucket.locks(path(first));
    const days = locks.map(({ until, held }) => [Math.round((until - Date.now()) / DAY), held]);
    t.same(days, [first === own ? [2000, true] : [365, false]], `segment ${first}`);
  }
  await site.withTwo(site.ana, at(incident, '/hold/lift'));
  await until('its hold to go', async () => !(await site.bucket.locks(path(own)))[0].held);

  await site.stop();
  for (const first of closed) rmSync(join(site.dataDir, path(first)));
  t.notOk((await files.verify()).ok);
  for (const first of closed) {
    const { Body } = await s3.client.send(new aws.GetObjectCommand((await site.bucket.versions(path(first)))[0]));
    writeFileSync(join(site.dataDir, path(first)), await buffer(Body));
  }
  t.ok((await files.verify()).ok);
});

t.test('an expired segment leaves the store, and a link in place of one never gets there', WITH_S3, async (t) => {
  const site = await inBucket(t, { retention: { routine: '5s' }, console: { silence: '3s' } });
  const gateway = await logIn(site.folder).open({ segmentBytes: 4096 });
  t.teardown(() => gateway.close());
  await pad(gateway, 6);
  const versions = (log) => site.bucket.versions(`logs/${log}/${segmentName(0)}.gz`);
  await until('it to arrive', async () => (await versions('gateway')).length > 0);
  await until('it to go', async () => (await versions('gateway')).length === 0);
  t.has(await logIn(site.folder).records('log.expired'), [{ first: 0 }]);

  const other = logIn(scratch(t), 'gateway-b');
  await other.fill(60, { segmentBytes: 4096 });
  const planted = join(other.folder, `${segmentName(0)}.gz`);
  renameSync(planted, join(site.folder, 'outside.gz'));
  symlinkSync(join(site.folder, 'outside.gz'), planted);
  cpSync(other.folder, join(site.dataDir, 'logs/gateway-b'), { recursive: true });
  await site.custody().keeper.round();
  t.same([(await site.bucket.versions('logs/gateway-b/')).length > 0, await versions('gateway-b')], [true, []]);
});

t.test('keys are read at each call, and the probe says what is wrong', WITH_S3, async (t) => {
  const [bucket, plain] = [await bucketOf(t, s3, users), await bucketOf(t, s3, users, { lock: false })];
  const section = (vault) => configOf(t, { vault }).vault.s3;
  for (const [vault, status, detail] of [
    [bucket.vault('console'), 'ok', /has Object Lock/],
    [bucket.vault('worker'), 'warn', /does not tell these keys/],
    [bucket.vault('nobody'), 'fail', /nobody: cannot read the store's keys/],
    [bucket.vault('console', { url: 's3://absent' }), 'fail', /NoSuchBucket/],
    [bucket.vault('console', { credentials: undefined }), 'fail', /there are no keys/],
    [plain.vault('console'), 'fail', /lacks Object Lock/],
    [plain.vault('console', { lock: 'none' }), 'warn', /nothing is locked/],
  ])
    t.match(await probeStore(section(vault)), { status, detail });
  const config = section(bucket.vault('worker'));
  const store = await openStore(config);
  t.teardown(() => store.close());
  t.match(await failure(() => collect(store.list(''))), { code: 'STORE_FAILED', message: /403 AccessDenied/ });
  writeFileSync(config.credentials, asLines(users.console.env));
  t.same(await collect(store.list('')), []);
});

t.test('a store that says nothing is given up on', async (t) => {
  const silent = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
  await once(silent, 'listening');
  t.teardown(() => silent.close());
  const credentials = join(scratch(t, { keys: 'AWS_ACCESS_KEY_ID=a\nAWS_SECRET_ACCESS_KEY=b' }), 'keys');
  const s3 = {
    url: 's3://evidence',
    endpoint: `http://127.0.0.1:${silent.address().port}`,
    credentials,
    timeout: '100ms',
  };
  t.match(await probeStore(configOf(t, { vault: { s3 } }).vault.s3), {
    status: 'fail',
    detail: /no answer within 100 ms/,
  });
});

t.test('the section and the file of keys are checked', async (t) => {
  t.has(configOf(t, { vault: { s3: 's3://evidence/prod/' } }).vault.s3, {
    url: 's3://evidence/prod',
    lock: 'compliance',
    metadataService: false,
  });
  for (const [s3, message] of [
    ['evidence/prod', /vault\.s3: .*s3:\/\/BUCKET\/PREFIX/],
    ['s3://evidence/../prod', /s3:\/\/BUCKET\/PREFIX/],
    [{ endpoint: 'http://127.0.0.1:1' }, /vault\.s3\.url: this is missing/],
    [{ url: 's3://evidence', lock: 'strict' }, /vault\.s3\.lock: .*governance/],
    [{ url: 's3://evidence', credentials: 'f', metadataService: true }, /not both/],
  ])
    t.match(await failure(() => configOf(t, { vault: { s3 } })), { code: 'CONFIG_INVALID', message });
  const keysIn = (text) => readKeys(join(scratch(t, { keys: text }), 'keys'));
  const profile = '[default]\r\naws_access_key_id = A\r\naws_secret_access_key = b/c+d=\r\n';
  for (const text of [profile, 'export AWS_ACCESS_KEY_ID="A"\nAWS_SECRET_ACCESS_KEY=b/c+d='])
    t.has(keysIn(text), { accessKeyId: 'A', secretAccessKey: 'b/c+d=' });
  t.match(await failure(() => keysIn(profile + profile)), { message: /keys:5: this is set twice/ });
  t.match(await failure(() => keysIn('hunter2')), { message: /^(?!.*hunter2).*must set/ });
});

t.test('a stream is cut into whole parts, and read no further ahead than one', async (t) => {
  for (const size of [0, 1, PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES]) {
    const [whole, chunk, parts] = [randomBytes(size), 1_000_003, []];
    let read = 0;
    function* source() {
      for (; read < size; read += chunk) yield whole.subarray(read, read + chunk);
    }
    for await (const { body, last } of partsOf(source(), size)) {
      const from = parts.length * PART_BYTES;
      parts.push([body.equals(whole.subarray(from, from + PART_BYTES)), last, read <= from + PART_BYTES + chunk]);
    }
    t.same(
      parts,
      size > PART_BYTES
        ? [
            [true, false, true],
            [true, true, true],
          ]
        : [[true, true, true]],
      `${size} bytes`,
    );
  }
});
