import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { runProgram } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { testRaces } from '../support/races.js';
import { scratch } from '../support/scratch.js';
import { has, siteOf } from '../support/site.js';
import { runcVictim } from '../support/workloads.js';

const RUNC = needs('root', 'runc');

testRaces(t, needs('root', 'runc', 'criu'), runcVictim, {
  'runc kill --all': ({ runc, id }) => runc('kill', '--all', id, 'KILL'),
});

t.test('the writable layer has its deletions, and no link is followed out of it', RUNC, async (t) => {
  const outside = scratch(t, { secret: 'of the host' });
  const victim = await runcVictim(t);
  await victim.order(
    'run',
    `fs.rmSync('/etc/motd'); fs.rmSync('/etc/old', { recursive: true }); fs.mkdirSync('/etc/old');
    fs.symlinkSync('${outside}', '/tmp/folder'); fs.symlinkSync('${outside}/secret', '/tmp/file');
    fs.writeFileSync(Buffer.from('/tmp/\\xff\\nodd', 'latin1'), 'odd'); fs.writeFileSync('/tmp/empty', '');
    fs.writeFileSync('/tmp/huge', ''); fs.truncateSync('/tmp/huge', 2 ** 40);`,
  );
  execFileSync('mkfifo', [join(victim.bundle, 'rootfs/tmp/pipe')]);
  const site = await siteOf(t, { ...victim.workload, memory: 'core' });
  const incident = await site.contain();
  t.same(await site.json(incident, 'deleted.files'), ['/etc/motd', '/etc/old']);
  t.notOk((await site.read(incident, 'rootfs-diff.tar')).includes('of the host'));
  const layer = await site.unpack(incident, 'rootfs-diff.tar');
  t.same(
    [
      readlinkSync(join(layer, 'tmp/folder')),
      readFileSync(join(layer, 'tmp/%FF\nodd'), 'utf8'),
      existsSync(join(layer, 'tmp/pipe')),
    ],
    [outside, 'odd', true],
  );
  t.match(incident, { status: 'partial', missing: [{ part: 'tmp/huge' }] });
});

t.test('without an overlay, the files changed since the start are taken', RUNC, async (t) => {
  const victim = await runcVictim(t, { overlay: false });
  await victim.order('run', "fs.writeFileSync('/tmp/dropped', 'tool'); fs.writeFileSync('/shared/volume', 'x')");
  const site = await siteOf(t, { ...victim.workload, memory: 'core' });
  const layer = await site.unpack(await site.contain(), 'rootfs-diff.tar');
  t.same(
    ['tmp/dropped', 'shared/volume', 'node'].map((name) => existsSync(join(layer, name))),
    [true, false, false],
  );
});

t.test(
  'packets from before the trigger are in a pcap that tshark reads',
  needs('root', 'runc', 'tshark'),
  async (t) => {
    const victim = await runcVictim(t);
    const site = await siteOf(t, { ...victim.workload, memory: 'core', packets: '256KiB' });
    await site.start('worker');
    await victim.plant();
    await victim.order(
      'run',
      "return new Promise((done) => { let n = 0; kept.link.on('data', (data) => (n += data.length) >= 4e6 && done()).write(Buffer.alloc(4e6)); })",
    );
    const { port } = await victim.plant();
    const incident = await site.contain();
    const pcap = await site.copy(incident, 'packets.pcap');
    const { code, stdout } = await runProgram('tshark', [
      '-n',
      '-r',
      pcap,
      '-Y',
      'frame contains "before-the-trigger"',
      '-T',
      'fields',
      '-e',
      'tcp.port',
      '-e',
      'frame.time_epoch',
    ]);
    t.same([code, stdout.trim().split('\n').length], [0, 2], 'the first connection has rolled out of the buffer');
    t.match(stdout, String(port));
    t.ok(Math.abs(Number(stdout.trim().split('\t').at(-1)) * 1000 - Date.now()) < 600_000);
    t.ok(readFileSync(pcap).length <= 256 * 1024 + 24);
  },
);

t.test('a generated id can be shortened while that is unambiguous; a chosen one cannot', RUNC, async (t) => {
  const root = scratch(t);
  const stem = randomBytes(4).toString('hex');
  const [a, b, named] = [
    await runcVictim(t, { root, id: `${stem}a`.padEnd(64, '0') }),
    await runcVictim(t, { root, id: `${stem}b`.padEnd(64, '0') }),
    await runcVictim(t, { root }),
  ];
  const contain = async (container) =>
    (await siteOf(t, { runtime: 'runc', root, container, memory: 'core' })).contain();
  t.match(await contain(stem), { contained: false, missing: [{ reason: /start of 2 container ids/ }] });
  t.match(await contain(named.id.slice(0, -1)), { contained: false, missing: [{ reason: /no container/ }] });
  t.has(await contain(`${stem}a`), { contained: true });
  t.same(
    [a, b, named].map((victim) => victim.isAlive()),
    [false, true, true],
  );
});

t.test("a pod is found by the annotations that containerd's CRI gives runc", RUNC, async (t) => {
  const root = scratch(t);
  const inPod = (namespace, type, name) => {
    const given = {
      'sandbox-namespace': namespace,
      'sandbox-name': 'web-0',
      'container-type': type,
      'container-name': name,
    };
    return runcVictim(t, {
      root,
      annotations: Object.fromEntries(Object.entries(given).map(([key, value]) => [`io.kubernetes.cri.${key}`, value])),
    });
  };
  const victims = [
    await inPod('shop', 'sandbox', ''),
    await inPod('shop', 'container', 'app'),
    await inPod('shop', 'container', 'proxy'),
    await inPod('other', 'container', 'app'),
  ];
  const siteBy = (more) =>
    siteOf(t, { runtime: 'containerd', root, namespace: 'shop', pod: 'web-0', memory: 'core', ...more });
  const whole = await siteBy({});
  t.match(await whole.custos('contain', 'shop'), { code: 1, stderr: /2 running containers.*--container/ });
  t.same(await whole.incidents(), []);
  t.ok(has(await (await siteBy({ container: 'app' })).contain(), /^core/));
  t.same(
    victims.map((victim) => victim.isAlive()),
    [true, false, true, true],
  );
});
