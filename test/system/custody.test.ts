import { execFileSync } from 'node:child_process';
import { appendFileSync, cpSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { masterPath } from '../../vault/disk.js';
import { custos, runProgram, startCustos } from '../support/custos.js';
import { send } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { logIn, rewrite } from '../support/logs.js';
import { needs, ROOT } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { siteOf } from '../support/site.js';
import { processVictim } from '../support/workloads.js';

t.jobs = 2;

/** Runs commands in a folder, as the holder of a token. */
const as =
  (cwd, token = '') =>
  (...args) =>
    custos(args, { cwd, env: { ...process.env, CUSTOS_TOKEN: token } });
const person = async (cwd, name, ...roles) =>
  as(cwd, (await as(cwd)('token', name, ...roles.flatMap((role) => ['--role', role]))).stdout);

t.test(
  'from a capture to a working copy, a release and a deletion, with the commands',
  needs('root', 'age'),
  async (t) => {
    const victim = await processVictim(t);
    const { secret } = await victim.plant();
    const site = await siteOf(
      t,
      { ...victim.workload, class: 'pci' },
      {
        classes: { pci: { roles: 'cards' } },
        console: { listen: 0, user: 'nobody', interval: '100ms' },
      },
    );
    const [cwd, anyone] = [site.folder, as(site.folder)];
    await anyone('keys', 'create');
    const ana = await person(cwd, 'ana', 'investigator', 'cards');
    const up = await site.start('up', { count: 3 });
    t.match(readFileSync(`/proc/${up.ready[2].pid}/status`, 'utf8'), /^Uid:\t65534\t65534/m);
    const [bo] = await Promise.all([
      person(cwd, 'bo', 'approver'),
      send(up.url, '/admin/kill', { headers: await bearer() }),
    ]);
    const { id, artifacts } = await site.closed();
    const twice = async (...args) => {
      const asked = await ana(...args, '--reason', 'case 7', '--json');
      t.has([asked.code, asked.lines()], [1, [{ status: 'pending' }]], `${args[1]} waits for a second person`);
      await bo('access', 'approve', asked.lines()[0].id);
      t.equal((await ana(...args, '--reason', 'case 7')).code, 0);
    };

    t.match(await ana('evidence', 'get', id, '--out', 'work'), { code: 1, stderr: /no grant.*custos access request/ });
    t.notOk(existsSync(join(cwd, 'work')));
    const [request] = (await ana('access', 'request', id, '--reason', 'case 7', '--for', '10m', '--json')).lines();
    t.match(await bo('access', 'approve', request.id), { code: 0, stdout: /case 7\n +for 10m, approved by bo/ });
    t.equal((await ana('evidence', 'get', id, '--out', 'work')).code, 0);
    t.same(readdirSync(join(cwd, 'work')).sort(), artifacts.map(({ name }) => name).sort());
    const core = join(cwd, 'work', `core.${victim.pid}`);
    t.same([readFileSync(core).includes(secret), statSync(core).mode & 0o777], [true, 0o600]);
    t.same([...new Set((await logIn(cwd, 'console').records('evidence.read')).map((record) => record.class))], ['pci']);
    const master = masterPath(site.dataDir, id, 'sockets.json');
    const stock = (key) => runProgram('sh', ['-c', 'age -d -i "$0" "$1" | gunzip', key, master], { cwd });
    t.equal((await stock('keys/classes/pci.key')).stdout, readFileSync(join(cwd, 'work/sockets.json'), 'utf8'));
    t.same([(await stock('keys/vault.key')).stdout, statSync(master).mode & 0o222], ['', 0]);

    const recipient = execFileSync('sh', ['-c', 'age-keygen -o court.key 2>/dev/null; age-keygen -y court.key'], {
      cwd,
      encoding: 'utf8',
    });
    await twice('evidence', 'release', id, '--recipient', recipient.trim(), '--out', 'out.age');
    t.match(
      await runProgram('sh', ['-c', 'age -d -i court.key out.age | tar xz && sha256sum -c SHA256SUMS'], { cwd }),
      { code: 0, stdout: /core.\d+: OK/ },
    );
    await twice('evidence', 'delete', id);
    t.same(readdirSync(join(site.dataDir, 'vault')), []);
    await up.stop();
    t.match(await anyone('verify'), {
      code: 0,
      stdout: /^gateway: OK.*\nworker: OK.*\nconsole: OK.*witness to 4 of the gateway's/,
    });

    const gateway = logIn(cwd);
    rewrite(gateway, (lines) => lines.map((line) => line.replace('/admin/kill', '/')));
    t.match(await anyone('verify'), {
      code: 1,
      stdout: /^gateway: FAILED: .*the checkpoint that the console witnessed/,
    });
  },
);

t.test('a data folder of format 1 gains a console, signed policy, proofs and a new key', async (t) => {
  const cwd = scratch(t);
  cpSync(join(ROOT, 'test/fixtures/v1'), cwd, { recursive: true });
  const [file, anyone] = [join(cwd, 'custos.yaml'), as(cwd)];
  const { incident } = (await logIn(cwd, 'worker').records('incident.closed'))[1];
  appendFileSync(file, 'console: {}\n');
  const running = await startCustos(t, 'console', file);
  const [ana, bo] = await Promise.all([person(cwd, 'ana', 'investigator'), person(cwd, 'bo', 'approver')]);
  await bo('access', 'approve', (await ana('access', 'request', incident, '--reason', 'x', '--json')).lines()[0].id);
  t.match(await ana('evidence', 'get', incident, '--out', 'work', '--artifact', 'sockets.json'), {
    code: 0,
    stdout: /^work.sockets.json: .* matches/,
  });
  await running.stop();

  await anyone('keys', 'signer', 'ana');
  appendFileSync(file, 'signing: { signers: ana.vkey }\n');
  t.match(await anyone('check'), { code: 2, stderr: /not signed.*custos policy sign/ });
  t.match(await anyone('policy', 'sign', '--key', 'ana.key'), { code: 0, stdout: /has 1 of the 1 signatures/ });
  t.match(await anyone('check'), { code: 0, stdout: /a console, signed as version/ });
  t.equal((await anyone('restraints')).code, 0, 'an order without a worker still meets the signature');

  writeFileSync(join(cwd, 'proof'), (await anyone('prove', 'gateway-2', '--with-record')).stdout);
  const retired = readFileSync(join(cwd, 'keys/gateway.vkey'), 'utf8').trim();
  t.has((await anyone('keys', 'rotate', 'gateway', '--json')).lines(), [{ writer: 'gateway', retired }]);
  t.match(await anyone('verify', 'proof'), { code: 0, stdout: /OK.*"id":"gateway-2"/s });
  t.match(await anyone('verify'), { code: 0, stdout: /vault: OK, 6 masters/ });
});
