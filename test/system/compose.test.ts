import { readdirSync, readFileSync } from 'node:fs';
import t from 'tap';
import { buildStack, needsCompose } from '../support/compose.js';
import { failure, until } from '../support/scratch.js';
import { readText } from '../support/sources.js';
import { isFrozen } from '../support/workloads.js';

const COMPOSE = needsCompose();
const { docker, shell, inspect } = COMPOSE.skip ? {} : await buildStack(t);
const [UP, ATTACK] = [/^docker compose up .*$/m, /^docker compose run .*$/m].map(
  (line) => line.exec(readText('README.md'))[0],
);

const jsonLines = (text) => text.split('\n').map((line) => JSON.parse(line));
const tokenOf = (query) => shell(`curl -fsS -X POST 'http://127.0.0.1:8060/token?${query}'`);
const custos = (words, token = '') => shell(`docker compose exec -e CUSTOS_TOKEN=${token} console custos ${words}`);
const records = async (filter) => jsonLines(await custos(`log --json ${filter}`));
const curl = (path, token, more = '') =>
  `curl -s ${token ? `-H 'Authorization: Bearer ${token}'` : ''} ${more} http://127.0.0.1:8080${path}`;
const statusOf = (path, token) => shell(curl(path, token, `-o /dev/null -w '%{http_code}'`));
const shopAnswers = () => until('the shop to answer', async () => (await statusOf('/')) === '200');

async function attack() {
  const told = await shell(ATTACK);
  const [secret, port, incident, investigator, approver] = [
    /memory: (card-\w+)/,
    /her port (\d+)/,
    /Incident (\S+) is complete/,
    /127.0.0.1:8070\/incidents\/\S+#token=(\S+)/,
    /127.0.0.1:8070\/requests#token=(\S+)/,
  ].map((pattern) => pattern.exec(told)?.[1] ?? t.fail(`no ${pattern} in ${told}`));
  return { secret, port, incident, investigator, approver };
}

t.test('one command starts it, and each container has only what it needs', COMPOSE, async (t) => {
  const events = (await shell(`${UP} 2>&1`)).split('\n').map((line) =>
    line
      .trim()
      .replace(/^Container custos-|-1 */g, ' ')
      .trim(),
  );
  for (const [first, then] of [
    ['setup Exited', 'guard Starting'],
    ['guard Healthy', 'worker Starting'],
    ['worker Healthy', 'gateway Starting'],
    ['issuer Healthy', 'console Starting'],
  ])
    t.ok(events.includes(first) && events.indexOf(first) < events.indexOf(then), `${first} before ${then}`);
  const seen = {};
  for (const service of ['gateway', 'console', 'issuer', 'shop', 'worker', 'guard']) {
    const { State, HostConfig, NetworkSettings, Mounts } = await inspect(service);
    const status = readFileSync(`/proc/${State.Pid}/status`, 'utf8');
    const root = readFileSync(`/proc/${State.Pid}/mounts`, 'utf8').match(/^\S+ \/ \S+ (r[ow])/m)[1];
    const keyVolumes = Mounts.filter(({ Name }) => Name?.endsWith('-keys'));
    seen[service] = {
      uid: Number(/^Uid:\s+(\d+)/m.exec(status)[1]),
      capabilities: BigInt(`0x${/^CapBnd:\s+(\w+)/m.exec(status)[1]}`),
      root,
      keys: keyVolumes.flatMap(({ Destination }) =>
        readdirSync(`/proc/${State.Pid}/root${Destination}`).filter((name) => !/\.(vkey|pub|jwks)$/.test(name)),
      ),
      ports: Object.values(NetworkSettings.Ports ?? {}).flatMap((bound) =>
        (bound ?? []).map(({ HostIp, HostPort }) => `${HostIp}:${HostPort}`),
      ),
    };
    t.same(
      [HostConfig.Privileged, keyVolumes.some(({ RW }) => RW), /^NoNewPrivs:\s+1/m.test(status)],
      [false, false, true],
    );
    t.equal(State.Health?.Status, service === 'shop' ? undefined : 'healthy');
  }
  const [DAC_OVERRIDE, KILL, NET_ADMIN, SYS_CHROOT, SYS_PTRACE, SYS_ADMIN] = [1n, 5n, 12n, 18n, 19n, 21n].map(
    (bit) => 1n << bit,
  );
  const plain = { capabilities: 0n, root: 'ro', keys: [], ports: [] };
  t.strictSame(seen, {
    gateway: { ...plain, uid: 10_001, keys: ['gateway.key'], ports: ['127.0.0.1:8080'] },
    console: { ...plain, uid: 10_002, keys: ['console.key', 'vault.key'], ports: ['127.0.0.1:8070'] },
    issuer: { ...plain, uid: 10_003, keys: ['issuer.key'], ports: ['127.0.0.1:8060'] },
    shop: { ...plain, uid: 0, root: 'rw' },
    worker: {
      ...plain,
      uid: 0,
      keys: ['worker.key'],
      capabilities: DAC_OVERRIDE | KILL | NET_ADMIN | SYS_CHROOT | SYS_PTRACE | SYS_ADMIN,
    },
    guard: { ...plain, uid: 0, capabilities: KILL | SYS_PTRACE },
  });
  t.equal(await shell('docker compose exec worker ls -A "$DOCKER_DATA_ROOT/volumes"'), '');
  const forbidden = await failure(() =>
    shell('docker compose exec -w /var/lib/custos gateway ls vault logs/worker logs/console'),
  );
  t.equal(forbidden.message.match(/Permission denied/g).length, 3);
  // The proxy denies /readyz, so this is what a health check makes of an answer other than 200.
  await t.rejects(shell('docker compose exec gateway custos-ready 8080'));
});

t.test('the attack is captured, the shop is killed and restarted, and a grant opens the secret', COMPOSE, async (t) => {
  const before = await inspect('shop');
  const { secret, port, incident, investigator, approver } = await attack();
  const after = await inspect('shop');
  t.same([after.Id, after.RestartCount, after.State.Running], [before.Id, before.RestartCount + 1, true]);

  const search = () => custos(`evidence search ${incident} ${secret} --json`, investigator);
  t.match(await failure(search), { message: /grant/ });
  const { id } = JSON.parse(await custos(`access request ${incident} --reason test --json`, investigator));
  await custos(`access approve ${id}`, approver);
  t.has(jsonLines(await search())[0], { artifact: 'checkpoint.tar', text: secret });
  const artifact = (name) =>
    shell(
      `curl -fsS -H 'Authorization: Bearer ${investigator}' http://127.0.0.1:8070/v1/incidents/${incident}/artifacts/${name}`,
    );
  const { sockets } = JSON.parse(await artifact('sockets.json'));
  t.ok(sockets.some(({ remote, state }) => remote?.port === Number(port) && state === 'established'));
  t.match(await artifact('rootfs-diff.tar'), new RegExp(`tmp/imported.*port=${port}`, 's'));
  t.match(await shell('curl -fsS http://127.0.0.1:8070/'), /<script/);
});

t.test("the manual's commands work", COMPOSE, async (t) => {
  t.match(await shell(/```sh\n(token\(\).*?)```/s.exec(readText('docs/deployment.md'))[1]), /^0 orders\n.*\bivy\b/s);
});

t.test('one variable switches the engine, and the keys and logs carry on', COMPOSE, async (t) => {
  const customer = await tokenOf('sub=ana&role=customer');
  for (const engine of ['opa', 'casbin']) {
    await shell(UP, { CUSTOS_ENGINE: engine });
    t.same(
      [await statusOf('/orders/7', customer), await statusOf('/admin/users', customer), await statusOf('/orders/7')],
      ['200', '403', '403'],
    );
  }
  const { incident } = await attack();
  t.match(
    await custos(`evidence list ${incident}`, await tokenOf('aud=custos-console&sub=ivy&role=investigator')),
    /checkpoint.tar/,
  );
  t.same(
    (await records('--writer gateway --type policy.loaded')).map(({ engine }) => engine),
    ['cedar', 'opa', 'casbin'],
  );
});

/** Kills the worker's container during the hold that `cause` begins. Gives the shop's process. */
async function killWorkerInHold(t, cause) {
  const [shop, worker] = [(await inspect('shop')).State.Pid, (await inspect('worker')).State.Pid];
  // Enough memory that the capture cannot be over between two looks.
  await shell(
    `head -c 100M /dev/zero | ${curl('/orders/pay', await tokenOf('sub=ana&role=customer'), '-f --data-binary @-')}`,
  );
  const caused = shell(cause);
  await until('the hold', () => isFrozen(shop));
  // Docker's client is slower than a capture, so the worker is kept where it is until the kill lands.
  process.kill(worker, 'SIGSTOP');
  await docker('kill', 'custos-worker-1');
  await caused;
  t.same([(await inspect('worker')).State.Running, (await inspect('shop')).State.Pid], [false, shop]);
  return shop;
}

async function endedByGuard(t, type) {
  await shell('docker compose up --wait --no-deps worker');
  const ended = await until(`the guard's note`, async () =>
    (await records('--writer worker')).find((record) => record.type === type && record.by === 'guard'),
  );
  t.ok(ended.incident);
}

t.test('after a docker kill of the worker in a hold, the guard thaws the shop', COMPOSE, async (t) => {
  const shop = await killWorkerInHold(t, 'docker compose exec -d worker custos contain shop --action none');
  t.equal(isFrozen(shop), true);
  await until('the thaw', () => !isFrozen(shop));
  await shopAnswers();
  t.equal(await shell(curl('/')), '1 orders');
  await endedByGuard(t, 'thawed');
});

t.test('or kills it, if the rule said so', COMPOSE, async (t) => {
  const shop = await killWorkerInHold(t, curl('/admin/export', await tokenOf('sub=eve&role=customer')));
  await until('the restart', async () => ![0, shop].includes((await inspect('shop')).State.Pid));
  await shopAnswers();
  t.equal(await shell(curl('/')), '0 orders');
  await endedByGuard(t, 'contained');
  t.same(
    jsonLines(await custos('verify --json')).filter(({ ok }) => !ok),
    [],
  );
});

t.test('a lost key is not quietly replaced', COMPOSE, async (t) => {
  await shell(`docker compose run --rm setup rm /keys/console/vault.key /keys/console/vault.pub`);
  t.match(await failure(() => shell('docker compose run --rm setup')), { message: /console-keys has lost vault.pub/ });
});
