import { chmodSync, existsSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { parseTime } from '../../core/clock.js';
import { findProgram } from '../../core/programs.js';
import { identify } from '../../worker/host/processes.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, has, siteOf } from '../support/site.js';
import { compile, makeNetwork, runcVictim } from '../support/workloads.js';

const CRIU = needs('root', 'runc', 'criu', 'gcc');

const IO_URING = `#include <sys/mman.h>
#include <stdio.h>
#include <unistd.h>
int main(void) { char params[120] = {0}; int fd = syscall(425, 8, params); mmap(0, 4096, 3, MAP_SHARED, fd, 0); printf("%d", fd); fflush(stdout); pause(); }`;

const UNACCEPTED = `#include <netinet/in.h>
#include <stdio.h>
#include <unistd.h>
int main(void) { struct sockaddr_in at = { AF_INET, htons(4444), { htonl(INADDR_LOOPBACK) } }; int server = socket(AF_INET, SOCK_STREAM, 0);
  bind(server, (void *)&at, sizeof at); listen(server, 1); printf("%d", connect(socket(AF_INET, SOCK_STREAM, 0), (void *)&at, sizeof at)); fflush(stdout); pause(); }`;

async function runInside(t, victim, source) {
  compile(t, source, victim.shared);
  t.ok(
    Number(
      await victim.order(
        'run',
        "return new Promise((done) => spawn('/shared/program').stdout.once('data', (data) => done(String(data))))",
      ),
    ) >= 0,
  );
}

async function expectFallback(t, victim, note, { window = '30s', env = process.env } = {}) {
  const planted = await victim.plant();
  const site = await siteOf(t, { ...victim.workload, memory: 'criu', window });
  await site.start('worker', { env });
  await victim.order('tick');
  const incident = await site.contain();
  t.has(incident, { status: 'complete', contained: true, release: 'capture-complete' });
  t.same([await site.recovered(incident, planted), has(incident, /^checkpoint/)], [BOTH, false]);
  t.match((await site.json(incident, 'manifest.json')).notes, [note]);
  t.ok(victim.lastTick() <= parseTime(incident.times.held) + 2, 'it did not run in between');
  return { site, incident };
}

t.test('an io_uring', CRIU, async (t) => {
  const victim = await runcVictim(t);
  await runInside(t, victim, IO_URING);
  await expectFallback(t, victim, /^CRIU failed: .*(io_uring|Unknown shit|Can't dump)/);
});

t.test('a deleted open file of 5 MiB, which is kept all the same', CRIU, async (t) => {
  const victim = await runcVictim(t);
  const fd = await victim.order(
    'run',
    "fs.writeFileSync('/tmp/big', Buffer.alloc(5 * 2 ** 20, 9)); const fd = fs.openSync('/tmp/big'); fs.rmSync('/tmp/big'); return fd",
  );
  const { site, incident } = await expectFallback(t, victim, /^CRIU failed: .*ghost file/);
  t.ok(
    readFileSync(join(await site.unpack(incident, 'deleted-files.tar'), `${victim.pid}/fd/${fd}`)).equals(
      Buffer.alloc(5 * 2 ** 20, 9),
    ),
  );
});

t.test('a connection that is not yet accepted, which is listed all the same', CRIU, async (t) => {
  const victim = await runcVictim(t);
  await runInside(t, victim, UNACCEPTED);
  const { site, incident } = await expectFallback(t, victim, /^CRIU failed: .*[Ii]n-flight/);
  const { sockets } = await site.json(incident, 'sockets.json');
  t.ok(
    sockets.some(
      ({ state, local, holders }) => state === 'established' && local?.port === 4444 && holders.length === 0,
    ),
  );
});

t.test('a CRIU that hangs is ended, inside the window', CRIU, async (t) => {
  const folder = scratch(t, { criu: '#!/bin/sh\n[ "$1" = --version ] && exit\necho $$ > "$0.pid"\nexec sleep 600\n' });
  chmodSync(join(folder, 'criu'), 0o755);
  await expectFallback(t, await runcVictim(t), /^CRIU failed: it had not finished/, {
    window: '8s',
    env: { PATH: `${folder}:${process.env.PATH}` },
  });
  await t.resolves(until('it to be gone', () => !identify(Number(readFileSync(join(folder, 'criu.pid'), 'utf8')))));
});

t.test('CRIU locks a network only if that ends with the container', CRIU, async (t) => {
  const locked = async (network) => {
    const spy = `#!/bin/sh\ntouch "$0.called"\nexec ${findProgram('iptables-restore')} "$@"\n`;
    const folder = scratch(t, { 'iptables-restore': spy });
    chmodSync(join(folder, 'iptables-restore'), 0o755);
    const victim = await runcVictim(t, { network });
    await victim.plant();
    const site = await siteOf(t, victim.workload);
    await site.start('worker', { env: { PATH: `${folder}:${process.env.PATH}` } });
    t.ok(has(await site.contain(), /^checkpoint/));
    return existsSync(join(folder, 'iptables-restore.called'));
  };
  t.same([await locked(undefined), await locked(await makeNetwork(t))], [true, false]);
});

t.test('no CRIU at all', CRIU, async (t) => {
  const folder = scratch(t);
  symlinkSync(findProgram('env'), join(folder, 'env'));
  await expectFallback(t, await runcVictim(t), /^CRIU was not used: (runc|criu) is not on/, {
    env: { PATH: `${folder}:${dirname(process.execPath)}/none` },
  });
});

t.test('a workload that is to run on keeps its connections, even when the window closes mid-dump', CRIU, async (t) => {
  const victim = await runcVictim(t);
  const planted = await victim.plant();
  const whole = await siteOf(t, { ...victim.workload, memory: 'criu' });
  const incident = await whole.contain('--action', 'none');
  t.same([incident.status, incident.contained, await whole.recovered(incident, planted)], ['complete', false, BOTH]);
  t.match((await whole.json(incident, 'manifest.json')).notes, [/CRIU was not used: the workload is to run on/]);
  await victim.order('grow', 768);
  const cut = await (await siteOf(t, { ...victim.workload, memory: 'criu', window: '120ms' })).contain(
    '--action',
    'none',
  );
  t.match(cut, { release: 'window-ended', contained: false });
  t.match(
    cut.missing.find(({ part }) => part === 'memory'),
    { reason: 'the window ended first' },
  );
  t.equal(await victim.order('echo'), 'still connected');
});
