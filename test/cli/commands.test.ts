import { appendFileSync, chmodSync, cpSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { identify } from '../../worker/host/processes.js';
import { custos, MAIN, runProgram, SHORT_LIVED, spawnPlain, startCustos } from '../support/custos.js';
import { gatewayFolder, gatewayOf, POLICY } from '../support/gateway.js';
import { send, startUpstream } from '../support/http.js';
import { bearer, IDENTITY } from '../support/issuer.js';
import { logIn } from '../support/logs.js';
import { needs } from '../support/needs.js';
import { scratch, until, writeFiles } from '../support/scratch.js';

async function initialized(t, ...flags) {
  const cwd = join(scratch(t), 'new folder');
  const upstream = await startUpstream(t);
  t.match(await custos(['init', cwd, '--upstream', upstream.url, ...flags]), {
    code: 0,
    stdout: `custos up -c '${cwd}/custos.yaml'`,
  });
  const file = join(cwd, 'custos.yaml');
  writeFileSync(file, readFileSync(file, 'utf8').replace(':8080', ':0'));
  return { cwd, file, upstream };
}

for (const [engine, options] of [
  ['cedar', {}],
  ['casbin', {}],
  ['opa', needs('opa')],
]) {
  t.test(
    `init --engine ${engine}, then up, gives a working proxy and a request to try`,
    { ...options, ...needs('curl') },
    async (t) => {
      const { cwd } = await initialized(t, '--engine', engine);
      t.match(await custos(['check'], { cwd }), { code: 0, stdout: /^custos.yaml is valid: 1 route.*\n$/ });
      const up = spawnPlain(process.execPath, [SHORT_LIVED, MAIN, 'up'], { cwd, stdio: ['ignore', 'pipe', 'ignore'] });
      const exited = new Promise((resolve) => up.on('exit', resolve));
      t.teardown(() => up.kill() && exited);
      let said = '';
      up.stdout.on('data', (text) => {
        said += text;
      });
      const [command, url] = await until('the request to try', () => /curl -i (\S+)/.exec(said));
      t.match(
        (await runProgram('sh', ['-c', command], { env: { PATH: process.env.PATH } })).stdout,
        /^HTTP\/1.1 200 .*custos-decision: gateway-2.*ok$/s,
      );
      t.equal((await send(url, '/admin')).status, 403);
      up.kill('SIGINT');
      t.equal(await exited, 0);
      t.match(
        (await custos(['log'], { cwd })).stdout,
        /allow +GET \/ {2}anonymous from 127.0.0.1\n.*deny +GET \/admin .*targeted capture/,
      );
      t.has((await custos(['incidents', '--json'], { cwd })).lines(), [
        { tier: 'targeted', status: 'complete', contained: false, decisions: ['gateway-3'] },
      ]);
      t.match(await custos(['verify'], { cwd }), {
        code: 0,
        stdout: /^gateway: OK, 5 records, all under a signed checkpoint\nworker: OK/,
      });
    },
  );
}

t.test('init keeps its keys private and overwrites nothing', async (t) => {
  const { cwd } = await initialized(t);
  const key = readFileSync(join(cwd, 'keys/vault.key'));
  t.same(
    ['gateway', 'worker', 'vault'].map((name) => statSync(join(cwd, `keys/${name}.key`)).mode & 0o077),
    [0, 0, 0],
  );
  t.match(await custos(['init', cwd]), { code: 2, stderr: /already exists, and nothing was written/ });
  t.same(readFileSync(join(cwd, 'keys/vault.key')), key);
});

t.test(
  'up says what a reload leaves out, restarts a worker that dies, and its children end with it',
  needs('linux'),
  async (t) => {
    const { file, cwd } = await initialized(t);
    const up = await startCustos(t, 'up', file, { count: 3 });
    appendFileSync(file, '  shop: { runtime: runc, container: shop }\nretention: { routine: 9d }\n');
    const warned = (from, of, what) =>
      new RegExp(`"${from}".*the ${of} keeps its old settings.*: ${what}"`).test(up.said.stderr);
    await until(
      "the gateway's warnings",
      () => warned('gateway', 'worker', 'workloads.shop') && warned('gateway', 'console', 'retention.routine'),
    );
    up.child.kill('SIGHUP');
    await until(
      'their own',
      () => warned('worker', 'worker', 'workloads.shop') && warned('console', 'console', 'retention.routine'),
    );
    process.kill(up.ready[1].pid, 'SIGKILL');
    t.equal((await send(up.url, '/admin')).status, 403);
    await until(
      'the evidence to be kept',
      async () => (await custos(['incidents', '--json'], { cwd })).lines().length === 1,
    );
    await up.stop('SIGKILL');
    await until(
      'all three to stop',
      async () => (await custos(['log', '--type', 'stop', '--json'], { cwd })).lines().length === 3,
    );
    await t.resolves(until('the gateway to end', () => !identify(up.ready[0].pid)));
  },
);

t.test('gateway.user and console.user work under a strict umask', needs('root'), async (t) => {
  const usual = process.umask(0o077);
  t.teardown(() => process.umask(usual));
  const { file, cwd } = await initialized(t);
  await (await startCustos(t, 'worker', file)).stop();
  const withUser = (text, section, user) =>
    text.replace(new RegExp(`^${section}:( \\{\\}.*)?$`, 'm'), `${section}:\n  user: ${user}`);
  writeFileSync(file, withUser(withUser(readFileSync(file, 'utf8'), 'gateway', 61001), 'console', 61002));
  t.match(await custos(['gateway'], { cwd }), { code: 2, stderr: `Run "chmod a+x '${cwd}'"` });
  chmodSync(cwd, 0o711);
  const up = await startCustos(t, 'up', file, { count: 3 });
  t.equal((await send(up.url, '/admin')).status, 403);
  await until('both logs to be witnessed', async () => {
    const logs = (await logIn(cwd, 'console').records('log.witnessed')).map(({ log }) => log);
    return logs.includes('gateway') && logs.includes('worker');
  });
  t.equal(await up.stop(), 0);
  t.notMatch(up.said.stderr, /EACCES|"error"|runs as root/);
  t.same(
    ['gateway', 'console', 'vault'].map((name) => statSync(join(cwd, `keys/${name}.key`)).mode & 0o077),
    [0, 0, 0],
  );
});

t.test('orders need no secret that they do not use, and revoke knows the issuers', needs('linux'), async (t) => {
  const secret = { token: '${CUSTOS_TEST_SECRET}' };
  const { file, write, config } = await gatewayFolder(t, {
    route: { upstream: '${CUSTOS_TEST_UPSTREAM}' },
    worker: { listen: 0, holds: secret },
    workloads: { shop: { runtime: 'process', pidFile: 'none.pid' } },
    signals: { falco: secret },
  });
  const run = (...args) => custos([...args, '-c', file]);
  const [{ issuer }] = IDENTITY.issuers;
  const revoke = (iss, ...more) => run('revoke', '--principal', 'ana', '--issuer', iss, ...more);
  t.match(await revoke(`${issuer}/`), { code: 2, stderr: `nothing was revoked. Give one of ${issuer}, or` });
  t.match(await revoke(issuer, '--for', '90d'), { code: 2, stderr: /--for: this is too long/ });
  t.match(await revoke(issuer), { code: 0, stdout: /revoked .* principal ana/ });
  t.match(await run('contain', 'shop'), { code: 1, stdout: /not-found/ });

  const env = { ...process.env, CUSTOS_TEST_SECRET: 'secret', CUSTOS_TEST_UPSTREAM: 'http://127.0.0.1:1' };
  await startCustos(t, 'worker', file, { env });
  write({ 'custos.yaml': { ...config, identity: {}, gateway: { tls: { clientCa: 'ca.pem' } } } });
  t.match(await revoke(issuer, '--lift'), { code: 0, stdout: /Lifted/ }, 'at an issuer that has gone since');
  t.match(await revoke('spiffe://shop.example'), { code: 0 }, 'a certificate has an issuer that no file lists');
  t.match(await run('restraints'), { code: 0, stdout: /ana of spiffe/ });
  t.match(await run('resume', 'shop'), { code: 1, stderr: /pid file/ });
});

t.test('bad usage and a bad configuration exit 2, with one clear message', async (t) => {
  const { cwd, file } = await initialized(t);
  writeFiles(cwd, { 'unpacked/case.json': '{}', 'case.tar.gz': 'x'.repeat(300_000) });
  for (const [args, stderr] of [
    [['verfy'], /Did you mean verify/],
    [['log', '--since', 'yesterday'], /Give an age/],
    [['check', '-c', 'none.yaml'], /^none.yaml: no such file.*custos init/],
    [['init', 'x', '--upstream', 'localhost:3000'], /http or https URL/],
    [['contain', 'shop'], /has no workload "shop"/],
    [['verify', '--key', 'a+b+c'], /not a verifier key/],
    [['verify', 'nowhere'], /no such folder/],
    [['verify', 'case.tar'], /no such file/],
    [['verify', 'unpacked'], /an unpacked case/],
    [['verify', 'case.tar.gz'], /compressed or encrypted/],
    [['keys', 'rotate', 'vault'], /no key of "vault" that signs a log/],
    [['evidence', 'get', '20260105-100000-9f3a61c2b07d', '--out', 'custos.yaml'], /--out takes a folder/],
    [['explain'], /Give a request/],
  ]) {
    t.match(await custos(args, { cwd }), { code: 2, stderr }, args.join(' '));
  }
  t.match(await custos(['verify'], { cwd }), { code: 1, stdout: /no log here/ }, 'nothing to verify is not a pass');
  writeFileSync(join(cwd, 'policy.cedar'), '\npermit (');
  for (const command of ['check', 'gateway', 'up'])
    t.match(await custos([command, '-c', file]), { code: 2, stderr: /policy.cedar:2: / }, command);
});

t.test('log filters, and shows what a terminal would obey', async (t) => {
  const gateway = await gatewayOf(t);
  const trace = '4bf92f3577b34da6a3ce929d0e0e4736';
  await gateway.send('/a', { headers: await bearer({ sid: 's1' }) });
  await gateway.send('/b%E2%80%AE', {
    headers: { ...(await bearer({ sub: 'bo' })), traceparent: `00-${trace}-00f067aa0ba902b7-01` },
  });
  await gateway.send('/admin');
  await gateway.close();
  const [, second] = await gateway.decisions();
  const log = (...args) => custos(['log', '-c', gateway.file, ...args]);
  for (const [args, expected] of [
    [['--principal', 'ana'], '2'],
    [['--session', 's1'], '2'],
    [['--trace', trace], '3'],
    [['--verdict', 'deny'], '4'],
    [['--since', second.time], '345'],
    [['--until', second.time, '--last', '2'], '23'],
    [['--since', '1h', '--type', 'stop'], '5'],
  ]) {
    t.equal(
      (await log('--json', ...args))
        .lines()
        .map(({ seq }) => seq)
        .join(''),
      expected,
      args.join(' '),
    );
  }
  t.match(await log('--type', 'signals'), {
    code: 0,
    stdout: /^$/,
    stderr: /no record has the type.*signal, signal.repeated/,
  });
  t.match(await log('--type', 'signal'), { code: 0, stderr: /^$/ });
  t.match((await log()).stdout, 'GET /b\\u202e  bo');
  gateway.log.writeLines(gateway.log.lines().with(2, 'junk'));
  t.match(await log('--last', '1'), { code: 1, stdout: /stop/, stderr: /:3: this line is not a record/ });
});

t.test('verify takes a path, keys and kept checkpoints, and names the bad record', async (t) => {
  const gateway = await gatewayOf(t);
  await gateway.send('/admin');
  await gateway.close();
  const { folder, dataDir, keysDir } = gateway.log;
  const [cwd, key] = [scratch(t), readFileSync(join(keysDir, 'gateway.vkey'), 'utf8').trim()];
  cpSync(folder, join(cwd, 'copy'), { recursive: true });
  await gateway.log.fill(1);
  writeFileSync(
    join(cwd, 'kept'),
    `\uFEFF${readFileSync(join(folder, 'checkpoint'), 'utf8').replaceAll('\n', '\r\n')}\r\n`,
  );
  const verify = (...args) => custos(['verify', ...args], { cwd });

  t.match(await verify(dataDir, '--checkpoint', 'kept'), { code: 0, stdout: /consistent with 1 kept checkpoint/ });
  t.match(await verify('copy', '--key', key), { code: 0 });
  t.match(await verify('copy', '--key', join(keysDir, 'gateway.vkey'), '--checkpoint', 'kept'), {
    code: 1,
    stdout: /rolled back/,
  });
  const other = await initialized(t);
  t.match(await verify('copy', '--key', join(other.cwd, 'keys/gateway.vkey')), { code: 1, stdout: /no trusted key/ });
  gateway.log.writeLines(gateway.log.lines().map((line) => line.replace('"deny"', '"allow"')));
  const tampered = await verify(dataDir, '--json');
  t.has([tampered.code, tampered.lines()], [1, [{ log: 'gateway', ok: false, kind: 'changed', seq: 2, line: 3 }]]);
  rmSync(folder, { recursive: true });
  cpSync(join(cwd, 'copy'), join(dataDir, 'logs/worker'), { recursive: true });
  t.match(await verify(dataDir, '--key', key), { code: 1, stdout: /worker: FAILED: this folder holds the log of/ });
  t.match((await verify(dataDir)).stderr, /a key for "gateway" but no log/);
});

t.test('explain shows a supposed request, and a past one with the policy of its time', async (t) => {
  const gateway = await gatewayOf(t, {
    route: { workload: 'shop', capture: [{ name: 'wire', when: { verdict: 'deny' }, tier: 'full', contain: 'kill' }] },
  });
  const explain = (...args) => custos(['explain', '-c', gateway.file, ...args]);
  t.match(
    (await explain('put', 'https://shop.example/admin', '--as', 'ana')).stdout,
    /route +routes\[0\].*verdict +deny 403 \(policy\)\nrule +admin\ntier +full, by wire, then kill/s,
  );
  t.has((await explain('/é', '--json', '-H', `Authorization: ${(await bearer()).authorization}`)).lines(), [
    { verdict: 'allow', resource: '/é', principal: { sub: 'ana' }, tier: 'routine' },
  ]);
  t.has((await explain('/a/../admin', '--json')).lines(), [{ status: 400 }]);
  t.same([await gateway.decisions(), gateway.jobs('capture')], [[], []]);
  const { id } = await gateway.send('/admin');
  gateway.write({ 'policy.cedar': '' });
  await gateway.reload();
  t.match((await explain('--decision', id)).stdout, POLICY);
});
