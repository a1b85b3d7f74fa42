import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { readStat, readStatus } from '../../worker/host/processes.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { BOTH, siteOf } from '../support/site.js';
import { cgroupVersions, compile, isFrozen, makeCgroup, processVictim, startProgram } from '../support/workloads.js';

const ROOT = needs('root');

/** Does what programs do, once told to on its input, and prints what came of each. */
const ORDINARY = `#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
volatile int caught;
void on_signal(int number) { caught++; }
void *nothing(void *unused) { return 0; }
void *sleeps(void *unused) { for (;;) pause(); }
void *execs(void *unused) { execl("/bin/sh", "sh", "-c", "exit 9", NULL); }
int outcome(int child, int flags) { int status; waitpid(child, &status, flags); return status; }
int main(void) {
  getchar();
  signal(SIGUSR1, on_signal); signal(SIGTRAP, on_signal); signal(SIGRTMIN + 2, on_signal);
  for (int n = 0; n < 300; n++) { raise(SIGUSR1); raise(SIGTRAP); raise(SIGRTMIN + 2); }
  for (int n = 0; n < 100; n++) { pthread_t thread; pthread_create(&thread, 0, nothing, 0); pthread_join(thread, 0); }
  int sum = 0, child;
  for (int n = 0; n < 50; n++) { if (!(child = fork())) _exit(n); sum += WEXITSTATUS(outcome(child, 0)); }
  printf("signals %d, children %d, system %d", caught, sum, WEXITSTATUS(system("exit 5")));
  fflush(stdout);
  if (!(child = fork())) { pthread_t a, b; pthread_create(&a, 0, sleeps, 0); pthread_create(&b, 0, execs, 0); sleeps(0); }
  printf(", exec from a thread %d", WEXITSTATUS(outcome(child, 0)));
  fflush(stdout);
  if (!(child = fork())) sleeps(0);
  kill(child, SIGSTOP); printf(", stopped %d", WSTOPSIG(outcome(child, WUNTRACED)));
  kill(child, SIGCONT); printf(", continued %d", WIFCONTINUED(outcome(child, WCONTINUED)));
  kill(child, SIGKILL); printf(", killed %d", WTERMSIG(outcome(child, 0)));
  return 42;
}`;

t.test(
  'ordinary life is unchanged: signals, threads, children, job control and the exit code',
  needs('root', 'gcc'),
  async (t) => {
    const { child, exited, workload } = startProgram(t, compile(t, ORDINARY), [], {
      stdio: ['pipe', 'pipe', 'ignore'],
    });
    const site = await siteOf(t, { ...workload, trap: true });
    await site.start('worker');
    t.equal(readStatus(child.pid, 'TracerPid'), String(site.guardPid()));
    child.stdin.end('go');
    t.equal(
      await text(child.stdout),
      'signals 900, children 1225, system 5, exec from a thread 9, stopped 19, continued 1, killed 9',
    );
    t.same([await exited, await site.incidents()], [[42, null], []]);
  },
);

for (const version of [undefined, ...cgroupVersions()]) {
  t.test(
    `${version ? `cgroup v${version}` : 'no cgroup'}: the trap outlasts a capture, and keeps the exit status`,
    ROOT,
    async (t) => {
      const victim = await processVictim(t, { cgroup: version && makeCgroup(t, version) });
      const site = await siteOf(t, { ...victim.workload, trap: true });
      await site.start('worker');
      await victim.order(
        'run',
        "const { Worker } = process.getBuiltinModule('worker_threads'); const again = () => new Worker('', { eval: true }).on('exit', again); again()",
      );
      t.has(await site.contain('--action', 'none'), { status: 'complete' });
      const planted = await victim.plant();
      victim.child.kill('SIGKILL');
      victim.child.kill('SIGKILL');
      const incident = await site.closed(({ cause }) => cause === 'trap');
      t.same(
        [incident.status, await site.recovered(incident, planted), await victim.exited],
        ['complete', BOTH, [null, 'SIGKILL']],
      );
    },
  );
}

t.test('a crash is captured, and Custos can still kill what it has trapped', ROOT, async (t) => {
  const [crashing, contained] = [await processVictim(t), await processVictim(t)];
  const site = await siteOf(
    t,
    {},
    { workloads: { crashing: { ...crashing.workload, trap: true }, shop: { ...contained.workload, trap: true } } },
  );
  await site.start('worker');
  const planted = await crashing.plant();
  crashing.child.kill('SIGABRT');
  t.same([await site.recovered(await site.closed(), planted), await crashing.exited], [BOTH, [null, 'SIGABRT']]);
  t.has(await site.contain(), { status: 'complete', contained: true });
  t.same([await contained.exited, (await site.incidents()).length], [[null, 'SIGKILL'], 2]);
});

t.test('a death beyond the budget is recorded and let go', ROOT, async (t) => {
  const victim = await processVictim(t, { cgroup: makeCgroup(t, cgroupVersions()[0]) });
  const site = await siteOf(t, { ...victim.workload, trap: true }, { budget: { burst: 0 } });
  await site.start('worker');
  victim.child.kill('SIGKILL');
  await victim.exited;
  t.match(await site.closed(), { cause: 'trap', tier: 'targeted', refused: 'budget', status: 'failed' });
});

t.test('a process that was stopped stays stopped', ROOT, async (t) => {
  const victim = await processVictim(t);
  const site = await siteOf(t, { ...victim.workload, trap: true });
  await site.start('worker');
  await victim.order('tick');
  victim.child.kill('SIGSTOP');
  t.has(await site.contain('--action', 'none'), { status: 'complete' });
  t.equal(readStat(victim.pid).state, 't');
  victim.child.kill('SIGCONT');
  t.equal(await victim.order('pid'), victim.pid);
});

async function guardedAlone(t, window) {
  const victim = await processVictim(t, { cgroup: makeCgroup(t, cgroupVersions()[0]) });
  const site = await siteOf(t, { ...victim.workload, trap: true, window });
  const guard = await site.start('guard');
  await (await site.start('worker')).stop();
  return { victim, site, guard };
}

t.test('a death while the worker is down waits for it, within the window', ROOT, async (t) => {
  const { victim, site } = await guardedAlone(t, '1m');
  const planted = await victim.plant();
  victim.child.kill('SIGKILL');
  await site.start('worker');
  t.same(await site.recovered(await site.closed(), planted), BOTH);
});

t.test('beyond the window it is let go, and noted', ROOT, async (t) => {
  const { victim, site } = await guardedAlone(t, '200ms');
  victim.child.kill('SIGKILL');
  await victim.exited;
  await site.start('worker');
  t.match(await site.recorded('trap.missed'), { workload: 'shop', detail: /SIGKILL/ });
});

t.test('if the guard dies holding it, the next guard thaws it', ROOT, async (t) => {
  const { victim, site, guard } = await guardedAlone(t, '1m');
  const child = await victim.order('run', "return spawn('sleep', ['600']).pid");
  victim.child.kill('SIGKILL');
  await until('the rest to be frozen', () => isFrozen(child));
  await guard.stop('SIGKILL');
  await site.start('worker');
  await site.recorded('trap.missed');
  t.notOk(isFrozen(child));
});

t.test('turning the trap off takes it off', ROOT, async (t) => {
  const { victim, site } = await guardedAlone(t, '1m');
  site.configure({ workloads: { shop: victim.workload } });
  await site.start('worker');
  await until('it to be untraced', () => readStatus(victim.pid, 'TracerPid') === '0');
  victim.child.kill('SIGKILL');
  await once(victim.child, 'exit');
  t.same(await site.incidents(), []);
});
