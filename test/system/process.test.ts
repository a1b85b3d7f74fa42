import { once } from 'node:events';
import { chownSync, mkdirSync, readFileSync, rmSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parseTime } from '../../core/clock.js';
import { freezerMounts } from '../../worker/host/cgroups.js';
import { identify, readStat, readStatus, threadsOf } from '../../worker/host/processes.js';
import { runProgram, withFault } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, embeddedSiteOf, siteOf } from '../support/site.js';
import { cgroupVersions, compile, isFrozen, makeCgroup, processVictim, startProgram } from '../support/workloads.js';

const HOLDS = [
  ['sigstop', needs('ptrace')],
  ...cgroupVersions().map((version) => [`cgroup-v${version}`, needs('root'), version]),
];
const SPAWN_SLEEP = "return spawn('sleep', ['600']).pid";

const PROGRAM = `#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
char *heap, *sparse, *hidden, *shared;
void *waits_in_a_thread(void *unused) { for (;;) pause(); }
void waits_in_main(int depth) { if (depth) waits_in_main(depth - 1); else { puts("up"); fflush(stdout); for (;;) pause(); } }
int main(int count, char **words) {
  heap = strdup(words[1]);
  sparse = mmap(0, 16L << 30, 3, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0); strcpy(sparse + (9L << 30), "far");
  hidden = mmap(0, 4096, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); strcpy(hidden, "unreadable"); mprotect(hidden, 4096, PROT_NONE);
  shared = mmap(0, 200L << 20, 3, MAP_SHARED | MAP_ANONYMOUS, -1, 0); strcpy(shared + (1 << 20), "mine");
  pthread_t thread; pthread_create(&thread, 0, waits_in_a_thread, 0);
  if (count > 2) { puts("up"); fflush(stdout); pthread_exit(0); }
  waits_in_main(2);
}`;

for (const [method, options, version] of HOLDS) {
  t.test(`${method}: a process and its children are captured, then killed`, options, async (t) => {
    const victim = await processVictim(t, {
      cgroup: version && makeCgroup(t, version),
      env: { PATH: process.env.PATH, MARK: 'x y' },
    });
    const planted = await victim.plant();
    const child = await victim.order('run', SPAWN_SLEEP);
    await victim.order('tick');
    const site = await siteOf(t, victim.workload);
    const incident = await site.contain();
    t.same([incident.status, incident.contained, await site.recovered(incident, planted)], ['complete', true, BOTH]);
    t.same(
      [victim.isAlive(), identify(child), (await site.json(incident, 'manifest.json')).hold.method],
      [false, undefined, method],
    );
    t.ok(victim.lastTick() <= parseTime(incident.times.held) + 2, 'it wrote nothing between the hold and its death');
    const { processes } = await site.json(incident, 'processes.json');
    t.has(
      processes.find(({ pid }) => pid === child),
      { parent: victim.pid, command: ['sleep', '600'] },
    );
    t.ok(
      processes[0].environment.includes('MARK=x y') && processes[0].files.some(({ link }) => link.endsWith('/tick')),
    );
    const { sockets } = await site.json(incident, 'sockets.json');
    t.same(
      sockets.filter(({ holders, local }) => holders.length === 0 && local?.port !== planted.port),
      [],
      "the host's other sockets are left out",
    );
  });

  t.test(
    `${method}: gdb reads the core, and the process runs on no larger than it was`,
    { ...options, ...needs('gcc', 'gdb') },
    async (t) => {
      const program = compile(t, PROGRAM);
      const { child, workload } = startProgram(t, program, ['on the heap'], {
        cgroup: version && makeCgroup(t, version),
        stdio: ['ignore', 'pipe', 'ignore'],
      });
      await once(child.stdout, 'data');
      const site = await siteOf(t, workload);
      const incident = await site.contain('--action', 'none');
      const commands = [
        'thread apply all bt',
        'x/s heap',
        'x/s sparse + (9L << 30)',
        'p sparse[4096]',
        'x/s hidden',
        'x/s shared + (1 << 20)',
      ].flatMap((each) => ['-ex', each]);
      const { stdout } = await runProgram('gdb', [
        '-batch',
        '-nx',
        ...commands,
        program,
        await site.copy(incident, `core.${child.pid}`),
      ]);
      for (const expected of [
        /waits_in_main \(depth=0\).*\(depth=2\).* main /s,
        /waits_in_a_thread/,
        /"on the heap"\n.*"far"\n\$1 = 0 .*\n.*"unreadable"\n.*"mine"/,
      ])
        t.match(stdout, expected);
      t.ok(
        incident.artifacts.find(({ name }) => name.startsWith('core')).size < 16 * 2 ** 20,
        'what it only reserved is not copied',
      );
      t.same(
        [readStat(child.pid).state, readStatus(child.pid, 'TracerPid'), isFrozen(child.pid), incident.status],
        ['S', '0', false, 'complete'],
      );
      t.ok(Number.parseInt(readStatus(child.pid, 'RssShmem'), 10) < 8192);
    },
  );

  t.test(
    `${method}: kill-first reads a process whose first thread has ended`,
    { ...options, ...needs('gcc') },
    async (t) => {
      const { child, workload, exited } = startProgram(t, compile(t, PROGRAM), ['on the heap', 'leave'], {
        cgroup: version && makeCgroup(t, version),
        stdio: ['ignore', 'pipe', 'ignore'],
      });
      await until('its first thread to end', () => readStat(child.pid).state === 'Z');
      const site = await siteOf(t, { ...workload, release: 'kill-first' });
      const incident = await site.contain();
      t.same(
        [incident.status, (await site.read(incident, `core.${child.pid}`)).includes('unreadable'), (await exited)[1]],
        ['complete', true, 'SIGKILL'],
      );
    },
  );
}

for (const version of cgroupVersions()) {
  t.test(
    `cgroup v${version} by its path: all below it die, even in a child that is frozen too`,
    needs('root'),
    async (t) => {
      const cgroup = makeCgroup(t, version);
      mkdirSync(join(cgroup, 'inner'));
      const [outer, inner] = [
        await processVictim(t, { cgroup }),
        await processVictim(t, { cgroup: join(cgroup, 'inner') }),
      ];
      const planted = await inner.plant();
      writeFileSync(
        join(cgroup, 'inner', version === 1 ? 'freezer.state' : 'cgroup.freeze'),
        version === 1 ? 'FROZEN' : '1',
      );
      const site = await siteOf(t, { runtime: 'process', cgroup });
      const incident = await site.contain();
      t.same(
        [incident.contained, outer.isAlive(), inner.isAlive(), await site.recovered(incident, planted)],
        [true, false, false, BOTH],
      );
    },
  );

  t.test(
    `cgroup v${version}: one that is shared is not frozen, and a successor in it is not killed`,
    needs('root'),
    async (t) => {
      const cgroup = makeCgroup(t, version);
      const [victim, neighbour] = [await processVictim(t, { cgroup }), await processVictim(t, { cgroup })];
      const shared = await siteOf(t, victim.workload);
      t.same(
        [(await shared.json(await shared.contain(), 'manifest.json')).hold.method, neighbour.isAlive()],
        ['sigstop', true],
      );

      const site = await embeddedSiteOf(t, neighbour.workload);
      const worker = await site.start('worker', withFault('SIGKILL after contained'));
      const decision = await site.request('/admin/kill');
      await worker.exited;
      const successor = await processVictim(t, { cgroup });
      await site.start('worker');
      t.same([(await site.closed(decision)).contained, successor.isAlive()], [true, true]);
    },
  );
}

t.test('a deleted executable and a memfd are kept', needs('ptrace', 'gcc'), async (t) => {
  const program = compile(
    t,
    '#define _GNU_SOURCE\n#include <sys/mman.h>\n#include <unistd.h>\nint main(void) { write(memfd_create("x", 0), "payload", 7); write(1, "up", 2); pause(); }',
  );
  const bytes = readFileSync(program);
  const { child, workload } = startProgram(t, program, [], { stdio: ['ignore', 'pipe', 'ignore'] });
  await once(child.stdout, 'data');
  rmSync(program);
  const site = await siteOf(t, workload);
  const folder = join(await site.unpack(await site.contain(), 'deleted-files.tar'), String(child.pid));
  t.same(
    [readFileSync(join(folder, 'exe')).equals(bytes), readFileSync(join(folder, 'fd/3'), 'utf8')],
    [true, 'payload'],
  );
});

t.test('a workload that is resumed during its capture is not called complete', needs('ptrace'), async (t) => {
  const victim = await processVictim(t);
  const site = await embeddedSiteOf(t, victim.workload);
  const worker = await site.start('worker', withFault('SIGSTOP after processes'));
  const decision = await site.request('/admin/look');
  await until('the worker to stop', () => readStat(worker.pid).state === 'T');
  victim.child.kill('SIGCONT');
  worker.child.kill('SIGCONT');
  t.match(await site.closed(decision), { status: 'partial', missing: [{ part: 'hold', reason: /resumed/ }] });
});

t.test('what is not the workload is refused', needs('root'), async (t) => {
  const victim = await processVictim(t);
  const folder = scratch(t);
  let count = 0;
  const pidFile = (content, then = (_) => {}) => {
    const path = join(folder, `${count++}.pid`);
    writeFileSync(path, content);
    then(path);
    return { pidFile: path };
  };
  const cases = [
    [pidFile('1\n'), /host's, or Custos itself/],
    [pidFile(`${process.pid}\n`), /Custos itself or a parent/],
    [pidFile(`${victim.pid}\n`, (path) => chownSync(path, 65534, 65534)), /belongs to user 0, not to user 65534/],
    [{ ...pidFile(`${victim.pid}\n`), user: 'nobody' }, /belongs to user 0/],
    [pidFile(`${victim.pid}\n`, (path) => utimesSync(path, 1000, 1000)), /stale/],
    [pidFile('', (path) => [rmSync(path), symlinkSync(victim.workload.pidFile, path)]), /is a link/],
    [pidFile('-1\n'), /does not begin with a pid/],
    [pidFile(`${threadsOf(victim.pid)[1]}\n`), /names a thread/],
    [{ cgroup: freezerMounts()[0].point }, /root of its hierarchy/],
  ];
  const site = await siteOf(t, victim.workload, {
    workloads: {
      shop: victim.workload,
      ...Object.fromEntries(cases.map(([given], n) => [`w${n}`, { runtime: 'process', ...given }])),
    },
  });
  await site.start('worker');
  for (const [n, [, reason]] of cases.entries()) {
    // Nothing is to be killed here, whatever the outcome.
    const { code, lines } = await site.custos('contain', `w${n}`, '--action', 'none', '--json');
    t.match(
      [code, lines()[0]],
      [1, { status: 'failed', missing: [{ reason }], times: { held: undefined } }],
      String(reason),
    );
  }
  const cgroup = makeCgroup(t, cgroupVersions()[0]);
  const own = await siteOf(t, { runtime: 'process', cgroup });
  await processVictim(t, { cgroup });
  writeFileSync(join(cgroup, 'cgroup.procs'), String((await own.start('worker')).pid));
  t.match(await own.contain('--action', 'none'), { missing: [{ reason: /Custos itself/ }] });
});
