import { once } from 'node:events';
import { mkdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { noticeKey, publishNotices } from '../../queue/notices.js';
import { readStatus } from '../../worker/host/processes.js';
import { custos, startCustos } from '../support/custos.js';
import { gatewayFolder, POLICY } from '../support/gateway.js';
import { send } from '../support/http.js';
import { KEY } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { accepts } from '../support/programs.js';
import { until } from '../support/scratch.js';

const WRITERS = ['gateway', 'gateway-p2'];
const writerOf = ({ id }) => id.replace(/-\d+$/, '');
const pidOf = ({ log }, writer) => Number(readFileSync(join(log.dataDir, 'logs', writer, 'lock'), 'utf8'));
const recordsOf = ({ log }, writer) =>
  readFileSync(join(log.dataDir, 'logs', writer, '00000000000000000000.jsonl'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

/** Each request has a connection of its own, so one soon comes to the wanted process. */
const sendTo = (writer, url, path, options = {}) =>
  until(`a reply from ${writer}`, async () => {
    const reply = await send(url, path, { agent: false, ...options });
    return writerOf(reply) === writer && reply;
  });

t.test('two processes serve one port as one gateway, and going back to one loses nothing', needs('root'), async (t) => {
  const capture = [{ when: { burst: { denials: 4, within: '1m' } }, tier: 'targeted', mirror: '1m' }];
  const made = await gatewayFolder(t, {
    gateway: { processes: 2, admin: 0, user: 'nobody', watch: false, drain: '1m' },
    route: { capture },
    handle: (request, response) => request.url === '/slow' || response.end(),
  });
  const gateway = await startCustos(t, 'up', made.file);
  const { url, urls } = gateway;
  const get = (path, base = url) => send(base, path, { agent: false });
  const recordOf = (reply) => recordsOf(made, writerOf(reply)).find(({ id }) => id === reply.id);
  const uids = () => WRITERS.map((writer) => Number.parseInt(readStatus(pidOf(made, writer), 'Uid'), 10));
  t.same(uids(), [65534, 65534]);

  const denials = [];
  for (const _ of [1, 2, 3, 4]) {
    denials.push(await get('/admin'));
    // This goes through the same channels as what the processes tell each other, and behind it.
    for (const _ of WRITERS) await get('/readyz', urls.admin);
  }
  t.same([...new Set(denials.map(writerOf))].sort(), WRITERS, 'connections are dealt out');
  t.same(
    denials.map((reply) => recordOf(reply).tier),
    ['routine', 'routine', 'routine', 'targeted'],
    'a burst is counted across them',
  );
  for (const writer of WRITERS) t.equal(recordOf(await sendTo(writer, url, '/')).mirrors, denials[3].id);
  const metrics = (await get('/metrics', urls.admin)).text;
  const denied = [...metrics.matchAll(/^custos_decisions_total\{verdict="deny".*writer="(.*)"\} (\d+)$/gm)];
  t.same(
    [[...new Set(denied.map(([, writer]) => writer))].sort(), denied.reduce((sum, [, , n]) => sum + +n, 0)],
    [WRITERS, 4],
  );
  t.match(metrics, /^custos_decision_seconds_bucket\{le="\+Inf",writer="gateway-p2"\} \d+$/m);

  made.write({ 'policy.cedar': POLICY.replace('/admin', '/new') });
  gateway.child.kill('SIGHUP');
  for (const writer of WRITERS)
    await until('the new policy', async () => (await sendTo(writer, url, '/new')).status === 403);

  const dead = pidOf(made, 'gateway-p2');
  process.kill(dead, 'SIGKILL');
  await until('the death to be told', () => gateway.said.stderr.includes('the gateway-p2 has ended'));
  t.same([(await get('/')).status, (await get('/readyz', urls.admin)).status], [200, 200]);
  await sendTo('gateway-p2', url, '/');
  t.same([pidOf(made, 'gateway-p2') === dead, uids()], [false, [65534, 65534]]);

  const headers = { authorization: `Bearer ${await KEY.sign({ sub: 'tom' })}` };
  await publishNotices(made.log.dataDir, {
    revoked: { [noticeKey('principal', 'tom')]: Date.now() + 600_000 },
    risks: {},
  });
  for (const writer of WRITERS)
    await until('the revocation', async () => (await sendTo(writer, url, '/', { headers })).text.includes('revoked'));

  const slow = [];
  for (const _ of WRITERS) slow.push([get('/slow'), (await once(made.upstream.server, 'request'))[1]]);
  gateway.child.kill('SIGTERM');
  // A request would not do: one that Node's cluster has accepted just as the last process leaves waits out the drain.
  await until('it to stop listening', async () => !(await accepts(Number(new URL(url).port))));
  t.match(await get('/readyz', urls.admin), { status: 503, text: 'draining' });
  for (const [, response] of slow) response.end('finished');
  for (const [reply] of slow) t.equal((await reply).text, 'finished');
  t.equal(await gateway.exited, 0);

  made.write({ 'custos.yaml': { ...made.config, gateway: { ...made.config.gateway, processes: 1 } } });
  const lone = await startCustos(t, 'gateway', made.file);
  t.same([writerOf(await send(lone.url)), pidOf(made, 'gateway'), await lone.stop()], ['gateway', lone.pid, 0]);
  const verified = await custos(['verify', '--json', '-c', made.file]);
  t.match([verified.code, verified.lines()], [0, WRITERS.map(() => ({ ok: true, uncovered: 0 }))]);
  const recorded = new Set((await custos(['log', '--json', '-c', made.file])).lines().map(({ id }) => id));
  t.same(
    made.upstream.seen.filter(({ headers }) => !recorded.has(headers['custos-decision'])),
    [],
  );
});

t.test(
  'one unwritable log makes all unready, and a killed supervisor leaves no process behind',
  needs('linux'),
  async (t) => {
    const made = await gatewayFolder(t, { replica: 'a', gateway: { processes: 2, admin: 0 } });
    const gateway = await startCustos(t, 'gateway', made.file);
    const segment = join(made.log.dataDir, 'logs/gateway-a-p2/00000000000000000000.jsonl');
    renameSync(segment, `${segment}.moved`);
    await until('a refusal', async () => (await send(gateway.url, '/', { agent: false })).status === 503);
    for (const _ of WRITERS)
      t.match(await send(gateway.urls.admin, '/readyz', { agent: false }), { status: 503, text: 'cannot be written' });
    const closed = once(gateway.child, 'close');
    await gateway.stop('SIGKILL');
    await closed;
    t.equal(recordsOf(made, 'gateway-a').at(-1).type, 'stop');
  },
);

t.test('a process that cannot start stops the others, and its reason is told', async (t) => {
  const made = await gatewayFolder(t, { gateway: { processes: 2 } });
  mkdirSync(join(made.log.keysDir, 'gateway-p2.key'), { recursive: true });
  const { code, stderr } = await custos(['gateway', '-c', made.file]);
  t.same([code, recordsOf(made, 'gateway').at(-1).type], [2, 'stop']);
  t.match(stderr, /gateway-p2\.key: cannot read .*\nThe gateway-p2 could not start/);
});
