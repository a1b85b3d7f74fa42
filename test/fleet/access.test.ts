import { join } from 'node:path';
import { jetstream } from '@nats-io/jetstream';
import { nkeys } from '@nats-io/transport-node';
import t from 'tap';
import { loadConfig } from '../../core/config/load.js';
import { Poster, readNotice } from '../../queue/nats/board.js';
import { Link } from '../../queue/nats/link.js';
import { noticesSchema } from '../../queue/notices.js';
import { authority } from '../support/certificates.js';
import { fleetOf } from '../support/fleet.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { failure, quiet, scratch, until } from '../support/scratch.js';

const natsIn = (t, nats, files = {}) =>
  loadConfig(join(scratch(t, { 'custos.yaml': { console: {}, queue: { nats } }, ...files }), 'custos.yaml')).queue.nats;

/** "connected", or the first complaint. */
async function outcomeOf(config) {
  let said;
  const link = new Link(config, 'gateway-a', { info: () => {}, warn: (line) => (said ??= line) });
  link.keep('nothing', async () => {});
  await until('an outcome', () => link.wire ?? said);
  await link.close();
  return said ?? 'connected';
}

t.test('the settings', async (t) => {
  t.same(natsIn(t, 'nats://127.0.0.1:4222'), { servers: ['nats://127.0.0.1:4222'], prefix: 'custos' });
  t.same(natsIn(t, ['tls://a', 'tls://b:1/']).servers, ['tls://a', 'tls://b:1']);
  for (const [nats, message] of [
    ['127.0.0.1:4222', /queue\.nats: .*as in nats:\/\/127\.0\.0\.1:4222/],
    ['nats://ana:hunter2@a', /queue\.nats: .*"user" and "password"/],
    [{ servers: 'nats://a', enrolment: 'custos-enrol-1.hunter2' }, /enrolment: this is the secret itself/],
    [{ servers: 'http://a' }, /queue\.nats\.servers: .*as in nats:/],
    [{ server: 'nats://a' }, /queue\.nats\.server: unknown key.*"servers"/],
    [{ servers: 'nats://a', user: 'ana' }, /queue\.nats\.password: give "user" and "password" together/],
    [{ servers: 'nats://a', tls: { cert: 'c' } }, /queue\.nats\.tls\.key: give "cert" and "key" together/],
    [{ servers: 'nats://a', prefix: 'a.b' }, /queue\.nats\.prefix: this is not a usable prefix/],
  ]) {
    const error = await failure(() => natsIn(t, nats));
    t.match(error.message, message);
    t.notMatch(error.message, 'hunter2');
  }
  const unusable = natsIn(t, { servers: 'nats://a', credentials: 'creds' }, { creds: 'hunter2' });
  t.match((await failure(() => new Link(unusable, 'gateway', quiet))).message, /creds: these are no NATS credentials/);
});

t.test('TLS with a client certificate, and an NKey', needs('nats-server', 'openssl'), async (t) => {
  const [ca, stranger, user] = [authority(t), authority(t, 'Other CA'), nkeys.createUser()];
  const [server, client] = [ca.issue('/CN=nats', 'IP:127.0.0.1,DNS:localhost'), ca.issue('/CN=gateway')];
  const { servers } = await startNats(t, {
    config: `tls { cert_file: "${server.files.cert}", key_file: "${server.files.key}", ca_file: "${ca.file}", verify: true }
      authorization { users = [{ nkey: ${user.getPublicKey()} }, { user: test, password: test }] }`,
    options: {
      user: 'test',
      pass: 'test',
      tls: { ca: String(ca.ca), cert: String(client.cert), key: String(client.key) },
    },
  });
  const good = { servers, credentials: 'seed', tls: { ca: ca.file, ...client.files } };
  const outcome = (changes, seed = user.getSeed()) =>
    outcomeOf(natsIn(t, { ...good, ...changes }, { seed: `${Buffer.from(seed)}\r\n` }));
  t.equal(await outcome({}), 'connected');
  t.match(await outcome({}, nkeys.createUser().getSeed()), /Authorization Violation/i);
  t.match(await outcome({ tls: { ...good.tls, ca: stranger.file } }), /certificate/);
  t.match(await outcome({ tls: { ca: ca.file } }), /no connection to NATS/);
  const plain = await startNats(t);
  t.match(
    await outcomeOf(natsIn(t, plain.servers[0].replace('nats:', 'tls:'))),
    /tls/,
    'tls:// never goes on in the clear',
  );
});

t.test('under the documented permissions, a gateway cannot pose as a worker', needs('nats-server'), async (t) => {
  const nats = await startNats(t, { users: true });
  await fleetOf(t, nats);
  const link = new Link(natsIn(t, nats.as('worker')), 'worker-a', quiet);
  t.teardown(() => link.close());
  const [subject, notices] = [link.names.notice('identities', 'worker-a'), { revoked: { eve: 9e12 }, risks: {} }];
  const poster = new Poster(link);
  poster.uphold(subject, notices);
  await until('the notice to be stored', () => poster.flush());
  const stored = () => nats.client((_, { streams }) => streams.getMessage('custos_notices', { last_by_subj: subject }));

  await nats.client(async (gateway) => {
    for (const forbidden of [
      subject,
      'custos.notices.held.worker-a',
      'custos.notices.workloads.worker-a',
      'custos.notices.receipt.gateway-a',
      'custos.logs.worker.worker-a',
      '$KV.custos_budget.budget',
      '$JS.API.CONSUMER.MSG.NEXT.custos_jobs.worker-a',
      '$JS.API.CONSUMER.CREATE.custos_notices.mine',
      '$JS.API.STREAM.PURGE.custos_logs',
      '$JS.API.STREAM.MSG.GET.custos_jobs',
    ])
      t.match((await failure(() => gateway.request(forbidden, '{}'))).message, /Permissions Violation/, forbidden);
    for (const forbidden of ['custos.jobs.*', 'custos.logs.>', 'custos.inbox.worker.>'])
      t.match(String(await gateway.subscribe(forbidden).closed), /Permissions Violation/, forbidden);
    await until('the stream of logs', () =>
      jetstream(gateway)
        .publish('custos.logs.gateway.gateway-a', 'x')
        .catch(() => false),
    );

    // Permissions do not cover the subject that a server is asked to reply to.
    const { seq } = await stored();
    gateway.publish('custos.logs.gateway.gateway-a', 'x', { reply: subject });
    await until('the worker to post it again', async () => (await stored()).seq >= seq + 2);
    t.same(await readNotice(link, subject, noticesSchema), notices);
  }, 'gateway');
});
