import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { jetstream } from '@nats-io/jetstream';
import t from 'tap';
import { formatTime } from '../../core/clock.js';
import { loadConfig } from '../../core/config/load.js';
import { sha256 } from '../../core/ids.js';
import { readVersion, unpackVersion } from '../../engines/archive.js';
import { wrap } from '../../queue/nats/parcel.js';
import { borrowLog } from '../../recorder/borrow.js';
import { encodeRecord } from '../../recorder/encode.js';
import { readCredential } from '../../recorder/enrolment.js';
import { createSigner, newSigner, readSigner, readVerifierKey } from '../../recorder/keys.js';
import { listWriters } from '../../recorder/read.js';
import { rotateKey } from '../../recorder/rotate-key.js';
import { listSegments } from '../../recorder/verify/segments.js';
import { custos } from '../support/custos.js';
import { metric } from '../support/detectors.js';
import { fleetOf } from '../support/fleet.js';
import { logIn, rechained, rewrite } from '../support/logs.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { failure, scratch, until } from '../support/scratch.js';

t.test("a replica's log at the console", needs('nats-server'), async (t) => {
  const nats = await startNats(t);
  const newFleet = async (t, options = {}) => {
    const prefix = `t${randomBytes(4).toString('hex')}`;
    return { prefix, ...(await fleetOf(t, nats, { prefix, ...options })) };
  };
  const many = (gateway, count) => Promise.all(Array.from({ length: count }, (_, n) => gateway.request(`/${n}`)));
  t.jobs = 4;

  t.test('is enrolled once, copied byte for byte across segments and restarts, and verifies there', async (t) => {
    const fleet = await newFleet(t);
    const gateway = await (await fleet.gateway('web.1', { log: { segmentSize: '4KiB' } })).start();
    await many(gateway, 30);
    await gateway.copied();
    await fleet.stop();
    const [{ id }] = await many(gateway, 30);
    await until(
      'the backlog to age',
      async () => (await gateway.metric('custos_nats_backlog_age_seconds{what="records"}')) > 0,
    );
    t.ok((await gateway.metric('custos_nats_backlog{what="records"}')) >= 30);
    await gateway.stop();
    await fleet.start();
    await gateway.start();
    await many(gateway, 5);
    await until('the backlog to go', async () => (await gateway.metric('custos_nats_backlog{what="records"}')) === 0);
    await gateway.stop();
    await gateway.copied();
    t.strictSame(await gateway.copy.records(), await gateway.log.records());
    t.ok(listSegments(gateway.log.folder).length > 2);
    t.same(listSegments(gateway.copy.folder), listSegments(gateway.log.folder));
    t.has(await fleet.log.records('key.enrolled'), { length: 1, 0: { log: 'gateway-web.1' } });
    await fleet.witnessed(gateway.writer, (await gateway.log.records()).length);
    t.same(await fleet.faults(), []);
    t.same(
      await fleet.faults({ keys: [readVerifierKey(fleet.keysDir, 'console')] }),
      [],
      "the console's key is enough",
    );
    t.same(readdirSync(gateway.log.keysDir).sort(), [
      'console.vkey',
      'gateway-web.1.key',
      'gateway-web.1.vkey',
      'vault.pub',
    ]);
    t.match(
      (await custos(['explain', '--decision', id, '-c', fleet.file])).stdout,
      /permit \(principal/,
      'with its policy',
    );
    const proof = scratch(t, { proof: (await custos(['prove', id, '--with-record', '-c', fleet.file])).stdout });
    t.match((await custos(['verify', join(proof, 'proof'), '-c', fleet.file])).stdout, /OK, this is one of/);
  });

  t.test('is refused without a good credential, on record, and arrives whole once it has one', async (t) => {
    const [fleet, other] = [await newFleet(t), await newFleet(t)];
    const [expired, revoked] = [await fleet.credential('gateway', 1), await fleet.credential('gateway')];
    await fleet.call(fleet.operator, `/v1/credentials/${revoked.id}/revoke`, {});
    const forged = JSON.parse(Buffer.from(fleet.secrets.worker.split('.')[1], 'base64url').toString());
    const asGateway = `custos-enrol-1.${Buffer.from(JSON.stringify({ ...forged, role: 'gateway' })).toString('base64url')}`;
    await (await (await fleet.gateway('taken')).start()).copied();
    const vaultKey = { 'keys/vault.pub': readFileSync(join(fleet.keysDir, 'vault.pub')) };
    const cases = [
      ['none', '', /is not enrolled/],
      ['expired', expired.secret, /has expired/],
      ['revoked', revoked.secret, /has been revoked/],
      ['foreign', other.secrets.gateway, /not one of this console's/],
      ['role', asGateway, /is for a worker/],
      ['taken', fleet.secrets.gateway, /belongs to another key/],
    ];
    const gateways = await Promise.all(
      cases.map(async ([name, secret]) =>
        (await fleet.gateway(name, { secret, ...(!secret && { files: vaultKey }) })).start(),
      ),
    );
    for (const [index, [name, , reason]] of cases.entries()) {
      t.equal((await gateways[index].request()).status, 200);
      t.match(await gateways[index].says(/console refuses/), reason);
      t.match((await fleet.recorded('enrolment.refused', ({ log }) => log === `gateway-${name}`)).reason, reason);
    }
    t.same(readdirSync(join(fleet.dataDir, 'logs')).sort(), ['console', 'gateway-taken']);
    const late = gateways[1];
    await late.stop();
    late.write({ credential: `\ufeff${fleet.secrets.gateway.replace(/.{70}/g, '$&\r\n')}\r\n` });
    await (await late.start()).copied();
    t.equal((await late.copy.records('decision')).length, 1);
    t.same(await fleet.faults(), []);

    const env = { ...process.env, CUSTOS_TOKEN: fleet.operator };
    const made = await custos(['enrol', 'worker', '--for', '90d', '-c', fleet.file], { env });
    t.equal(readCredential(join(scratch(t, { made: made.stdout }), 'made'), 'worker').role, 'worker');
    t.match(
      (await custos(['enrol', 'list', '-c', fleet.file], { env })).stdout,
      /revoked[\s\S]*gateway-expired: enrolled/,
    );
    t.notMatch(readFileSync(fleet.log.first, 'utf8'), /custos-enrol-1|PRIVATE KEY/);
    const asked = await fleet.call(await fleet.token('ivy', 'investigator'), '/v1/credentials', {
      role: 'worker',
      forMs: 1,
    });
    t.equal(asked.status, 403);
  });

  t.test('does not begin with a credential or a vault key that would lose evidence', async (t) => {
    const [fleet, other] = [await newFleet(t), await newFleet(t)];
    const refusal = async (secret, files = {}) => {
      const gateway = await fleet.gateway('a', { secret });
      gateway.write(files);
      return (await failure(gateway.start)).message;
    };
    t.match(
      await refusal(fleet.secrets.worker),
      /credential: this credential is for a worker\. .*custos enrol gateway/,
    );
    t.match(await refusal(fleet.secrets.gateway.slice(0, -9)), /not all of one/);
    t.match(await refusal(''), /queue\.nats: this gateway has no key to seal evidence to/);
    for (const name of ['vault.pub', 'console.vkey']) {
      const foreign = { [`keys/${name}`]: readFileSync(join(other.keysDir, name)) };
      t.match(await refusal(fleet.secrets.gateway, foreign), `${name}: this is not a key of the console`);
    }
    const check = async (options) => (await fleet.gateway('a', options)).custos('check');
    t.match(await check({ secret: fleet.secrets.worker }), { code: 2, stderr: /is for a worker/ });
    t.match(await check({ nats: { servers: 'nats://127.0.0.1:1' } }), { code: 0, stdout: /no connection to NATS/ });
    t.notMatch((await check({})).stdout, /NATS/);
  });

  t.test('cannot be continued by another key, nor speak as another log, nor be rewritten', async (t) => {
    const fleet = await newFleet(t);
    const gateway = await (await fleet.gateway('a')).start();
    await many(gateway, 3);
    await gateway.stop();
    await gateway.copied();
    const before = gateway.copy.lines();
    const ownPapers = JSON.parse(readFileSync(join(gateway.log.folder, 'papers.json'), 'utf8'));
    const sendAs = async (signer, id, sender = gateway.writer, papers = ownPapers) => {
      const { chain } = rechained(before);
      const line = encodeRecord({ type: 'note' }, { id, seq: chain.size, time: formatTime(Date.now()) }, chain);
      const label = { log: gateway.writer, sender, papers, rotations: [], round: 0, segment: 0, first: chain.size };
      const parcel = await wrap(label, [Buffer.from(line)], signer);
      await nats.client((connection) =>
        jetstream(connection).publish(`${fleet.prefix}.logs.gateway.gateway-a`, parcel),
      );
    };
    const neighbour = await (await fleet.gateway('b')).start();
    await neighbour.copied();
    const next = `gateway-a-${before.length}`;
    await sendAs(newSigner(ownPapers.key.split('+')[0]), next);
    await sendAs(readSigner(neighbour.log.keysDir, neighbour.writer), next, neighbour.writer);
    await sendAs(newSigner('custos/0/worker-x'), next, 'worker-x');
    const carrier = await createSigner(fleet.keysDir, 'worker-known');
    await sendAs(carrier, next, 'worker-known', { ...ownPapers, leave: ownPapers.empty });
    await until('four refusals', async () => (await metric(fleet.url(), 'custos_parcels_refused_total')) === 4);
    t.same(await fleet.faults(), [], 'a stranger raises no alarm against the log');
    await sendAs(readSigner(gateway.log.keysDir, gateway.writer), `worker-1-${before.length}`);
    t.match(await fleet.recorded('alarm.raised'), { log: 'gateway-a', kind: 'fork', message: /another log's id/ });

    await neighbour.request('/secret');
    await neighbour.stop();
    await neighbour.copied();
    rewrite(neighbour.log, (lines) => lines.map((line) => line.replace('/secret', '/harmless')));
    await neighbour.start();
    t.match(await fleet.recorded('alarm.raised', ({ log }) => log === 'gateway-b'), { kind: 'fork' });
    t.match(await neighbour.says(/console refuses/), /an alarm stands against it/);
    t.same([gateway.copy.lines(), (await neighbour.copy.records('decision'))[0].resource], [before, '/secret']);
  });

  t.test('is sent again when NATS loses it, and follows a rotation of its key', async (t) => {
    const fleet = await newFleet(t);
    const gateway = await (await fleet.gateway('a')).start();
    await gateway.copied();
    await fleet.stop();
    await many(gateway, 5);
    await gateway.stop();
    await nats.client(async (_, { streams }) => {
      t.ok((await streams.info(`${fleet.prefix}_logs`)).state.messages > 0);
      await streams.delete(`${fleet.prefix}_logs`);
    });
    await borrowLog(loadConfig(gateway.file), gateway.writer, (log, claim) =>
      rotateKey(claim, log, claim.signer, 'test'),
    );
    await fleet.start();
    await (await gateway.start()).copied();
    await gateway.stop();
    await gateway.copied();
    await fleet.witnessed(gateway.writer, (await gateway.log.records()).length);
    t.same([gateway.copy.lines(), await fleet.faults()], [gateway.log.lines(), []]);

    await fleet.stop();
    await gateway.start();
    await many(gateway, 5);
    const queued = () =>
      nats.client(async (_, { streams }) => (await streams.info(`${fleet.prefix}_logs`)).state.messages);
    await until('a parcel', queued);
    await nats.client((_, { streams }) => streams.purge(`${fleet.prefix}_logs`));
    await fleet.start();
    await gateway.copied();
    t.equal((await gateway.copy.records('decision')).length, 10, 'also while its writer runs on');
  });

  t.test('arrives whole after a crash of the console, though its writer has gone', async (t) => {
    const fleet = await newFleet(t);
    const gateway = await (await fleet.gateway('a', { log: { segmentSize: '4KiB' } })).start();
    await gateway.copied();
    await fleet.stop();
    for (let round = 0; round < 3; round++) await many(gateway, 10);
    await gateway.stop();
    await nats.client(async (connection, { streams }) => {
      t.ok((await streams.info(`${fleet.prefix}_logs`)).state.messages > 3);
      const consumer = await jetstream(connection).consumers.get(`${fleet.prefix}_logs`, 'console');
      for await (const _ of await consumer.fetch({ max_messages: 3 }));
    });
    await fleet.start();
    await gateway.copied();
    t.strictSame(await gateway.copy.records(), await gateway.log.records());
  });

  t.test('that cannot be continued raises an alarm, and holds up no other', async (t) => {
    const fleet = await newFleet(t);
    const [damaged, healthy] = await Promise.all(['a', 'b'].map(async (name) => (await fleet.gateway(name)).start()));
    await damaged.copied();
    await fleet.stop();
    damaged.copy.writeLines([...damaged.copy.lines(), '{}']);
    await damaged.request();
    await fleet.start();
    t.match(await fleet.recorded('alarm.raised'), { log: 'gateway-a', message: /copy cannot be continued/ });
    await healthy.request();
    await healthy.copied();
    await until('the queue to empty', () =>
      nats.client(async (_, { streams }) => (await streams.info(`${fleet.prefix}_logs`)).state.messages === 0),
    );
  });

  t.test('brings a policy of several parcels with it, under names that stay in their folder', async (t) => {
    const fleet = await newFleet(t);
    const gateway = await fleet.gateway('a');
    const policy = `// ${randomBytes(600_000).toString('hex')}\npermit (principal, action, resource);`;
    gateway.write({ 'policy.cedar': policy });
    await (await gateway.start()).copied();
    t.ok(String(readVersion(fleet.dataDir, sha256(policy)).parts[0].content) === policy);
    for (const name of ['../x', '/x', 'a//b', 'a\\..\\x', ''])
      t.throws(() => unpackVersion(Buffer.from(JSON.stringify([[name, '']]))), name);
  });

  t.test("expires on the console's order, at its writer and in its copy", async (t) => {
    const fleet = await newFleet(t, { retention: { routine: '2s' }, console: { silence: '3s' } });
    const gateway = await (await fleet.gateway('a', { log: { segmentSize: '4KiB' } })).start();
    await many(gateway, 20);
    await gateway.copied();
    await until('both to expire', () =>
      [gateway.log, gateway.copy].every(({ folder }) => listSegments(folder)[0] > 20),
    );
    await gateway.stop();
    await gateway.copied();
    t.has(await gateway.copy.records('heartbeat'), [{ type: 'heartbeat' }]);
    t.same(
      (await fleet.faults()).filter(({ kind }) => kind !== 'silent'),
      [],
    );
  });

  t.test("reaches it through the node's worker when the gateway has been killed", needs('linux'), async (t) => {
    const fleet = await newFleet(t);
    const worker = await fleet.worker('node', {}).start();
    // It never reaches NATS, so it is not even enrolled.
    const gateway = await (await fleet.gateway('pod', { nats: { servers: 'nats://127.0.0.1:1' } })).spawn();
    const answered = await many(gateway, 5);
    await gateway.running.stop('SIGKILL');
    const pods = join(worker.log.dataDir, 'replicas');
    mkdirSync(pods);
    cpSync(gateway.log.dataDir, join(pods, 'pod'), { recursive: true });
    await until(
      'the copy',
      async () => existsSync(gateway.copy.first) && (await gateway.copy.records('decision')).length === 5,
    );
    t.same((await gateway.copy.records('decision')).map(({ id }) => id).sort(), answered.map(({ id }) => id).sort());
    t.same([gateway.copy.lines(), await fleet.faults()], [gateway.log.lines(), []]);
    rmSync(pods, { recursive: true });
  });

  t.test("lends no key to a forged log of the console's", async (t) => {
    const fleet = await newFleet(t);
    await fleet.stop();
    const forger = logIn(scratch(t), 'console');
    const log = await forger.open();
    await log.append({
      type: 'key.enrolled',
      log: 'console',
      key: readFileSync(join(forger.keysDir, 'console.vkey'), 'utf8'),
    });
    await log.close();
    cpSync(forger.folder, fleet.log.folder, { recursive: true });
    t.match(await fleet.faults(), [{ log: 'console', message: /no trusted key/ }]);
  });

  t.test('is one for each process of a gateway, and each keeps its made-up name', async (t) => {
    const fleet = await newFleet(t);
    const gateway = await fleet.gateway(undefined, { gateway: { admin: 0, processes: 2 } });
    const answered = [];
    for (let run = 0; run < 2; run++) {
      await gateway.spawn();
      answered.push(...(await many(gateway, 10)).map(({ id }) => id));
      await gateway.running.stop();
    }
    const writers = listWriters(gateway.log.dataDir);
    const copied = async () =>
      (
        await Promise.all(
          writers.map((each) =>
            logIn(fleet.folder, each)
              .records('decision')
              .catch(() => []),
          ),
        )
      ).flat();
    await until('the copies', async () => (await copied()).length === answered.length);
    t.same([writers.length, (await copied()).map(({ id }) => id).sort()], [2, answered.sort()]);
  });

  t.test('is left alone where it is written in the same data folder, and keeps its name', async (t) => {
    const fleet = await newFleet(t);
    const places = { dataDir: fleet.dataDir, keysDir: fleet.keysDir };
    await fleet.decide({ type: 'note' });
    const gateway = await (await fleet.gateway(undefined, { secret: '', ...places })).start();
    t.equal((await gateway.request()).id.replace(/\d+$/, ''), 'gateway-');
    await until('the backlog to go', async () => (await gateway.metric('custos_nats_backlog{what="records"}')) === 0);
    t.same([await fleet.log.records('key.enrolled'), await fleet.faults()], [[], []]);
    const names = await Promise.all([1, 2].map(async () => loadConfig((await fleet.gateway(undefined)).file).replica));
    t.equal(new Set([undefined, ...names]).size, 3, 'a new data folder gets a name of its own');
  });
});
