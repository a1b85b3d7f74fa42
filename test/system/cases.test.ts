import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { custos } from '../support/custos.js';
import { send } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';
import { siteOf } from '../support/site.js';
import { runcVictim } from '../support/workloads.js';

t.jobs = 2;

/** A real capture of a container, and an investigator with a grant for it at a console that has left root. */
async function captured(t, memory, path) {
  const victim = await runcVictim(t);
  const planted = await victim.plant();
  await victim.order(
    'run',
    `fs.writeFileSync('/tmp/tool', 'x'); fs.rmSync('/etc/motd'); fs.writeFileSync('/dev/shm/stage', 'x');
    fs.openSync('/tmp/gone', 'w'); fs.rmSync('/tmp/gone');`,
  );
  const site = await siteOf(t, { ...victim.workload, memory }, { console: { listen: 0, user: 'nobody' } });
  const up = await site.start('up', { count: 3 });
  const url = readFileSync(join(site.dataDir, 'console/url'), 'utf8').trim();
  const token = async (name, role) => (await site.custos('token', name, '--role', role)).stdout.trim();
  const [ana, bo] = await Promise.all([token('ana', 'investigator'), token('bo', 'approver')]);
  await send(up.url, '/orders', { headers: await bearer({ sub: 'bystander' }) });
  await send(up.url, path, { headers: await bearer({ sub: 'mallory' }) });
  const { id } = await site.closed();
  const call = async (path, body?, token = ana) => {
    const headers = { authorization: `Bearer ${token}`, ...(body && { 'content-type': 'application/json' }) };
    return (
      await send(url, `/v1/${path}`, { method: body ? 'POST' : 'GET', headers, body: JSON.stringify(body) })
    ).json();
  };
  const approve = (request) => call(`requests/${request.id}/approve`, {}, bo);
  await approve(await call('requests', { incident: id, reason: 'case 7' }));
  const run = (...args) =>
    custos([...args, '--json'], { cwd: site.folder, env: { ...process.env, CUSTOS_TOKEN: ana } });
  return { ...planted, victim, site, id, call, approve, run };
}

t.test(
  'from a capture to its findings, and a case that verifies in an empty folder',
  needs('root', 'runc'),
  async (t) => {
    const { secret, port, victim, site, id, call, approve, run } = await captured(t, 'core', '/admin/look');
    const rows = async (name) => (await call(`incidents/${id}/${name}`)).rows;
    t.match(await rows('processes'), [{ pid: victim.pid, command: [/victim/] }]);
    t.has(
      (await rows('connections')).find(({ remote }) => remote?.port === port),
      { state: 'established', holders: [{ pid: victim.pid }] },
    );
    const changes = (await rows('files')).map(({ change, path }) => `${change} ${path}`).join('\n');
    for (const change of ['removed /etc/motd', 'written /tmp/tool', 'in memory /dev/shm/stage', 'deleted while open'])
      t.match(changes, change);

    const [match] = (await run('evidence', 'search', id, secret)).lines();
    const { processes } = await site.json({ id }, 'processes.json');
    const within = (line) => {
      const [from, to] = line.split(/[- ]/, 2).map((hex) => BigInt(`0x${hex}`));
      return from <= BigInt(match.address) && BigInt(match.address) < to;
    };
    t.same([match.artifact, match.text, processes[0].maps.some(within)], [`core.${victim.pid}`, secret, true]);

    const overview = await until('a check', async () => {
      const overview = await call('overview');
      return overview.integrity.at && overview;
    });
    t.same([overview.integrity.results.map(({ ok }) => ok), overview.notes], [[true, true, true, true], []]);
    t.has(overview.budgets, [{ worker: 'worker', burst: 100 }]);

    await approve((await run('case', 'export', id, '--out', 'case.tar')).lines()[0]);
    t.equal((await run('case', 'export', id, '--out', 'case.tar')).code, 0);
    const cwd = scratch(t);
    copyFileSync(join(site.folder, 'case.tar'), join(cwd, 'case.tar'));
    const keys = ['console', 'gateway', 'worker'].flatMap((name) => [
      '--key',
      readFileSync(join(site.folder, `keys/${name}.vkey`), 'utf8'),
    ]);
    t.strictSame(
      (await custos(['verify', 'case.tar', '--json', ...keys], { cwd }))
        .lines()
        .map(({ ok, notes, warnings, logs }) => [ok, notes, warnings, logs.map(({ trusted }) => trusted)]),
      [[true, [], [], [true, true, true]]],
    );
    t.notOk(readFileSync(join(cwd, 'case.tar')).includes('bystander'));
  },
);

t.test("CRIU's archive is searched too", needs('root', 'runc', 'criu'), async (t) => {
  const { secret, id, run } = await captured(t, 'criu', '/admin/kill');
  t.has((await run('evidence', 'search', id, secret)).lines()[0], { artifact: 'checkpoint.tar', text: secret });
});
