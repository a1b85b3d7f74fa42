import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { type Config, loadConfig } from '../core/config/load.js';
import type { WorkloadConfig } from '../core/config/worker.js';
import { freeBytes } from '../core/durable.js';
import { messageOf, unlessMissing } from '../core/errors.js';
import { createLogger } from '../core/logger.js';
import { findProgram } from '../core/programs.js';
import { counted } from '../core/words.js';
import { probeStore } from '../vault/s3/open.js';
import { toolVersions } from '../worker/collectors/criu.js';
import { PacketRecorder } from '../worker/collectors/packets/recorder.js';
import { freezerMounts } from '../worker/host/cgroups.js';
import { liveThread } from '../worker/host/processes.js';
import { findInstances } from '../worker/runtimes/resolve.js';
import { toTarget } from '../worker/runtimes/target.js';
import { startWorker } from '../worker/worker.js';
import { Evidence } from './evidence.js';
import { containersLack, freePort, listenOnLoopback, type Shop, Stage } from './stage.js';

export interface Finding {
  readonly check: string;
  /** `warn` is for what Custos can do without. */
  readonly status: 'ok' | 'warn' | 'fail';
  readonly detail: string;
  readonly cure?: string | undefined;
}

const CRIU_CURE =
  'Install runc and CRIU 4.2 or later, with iptables or nftables, and run the worker as root. Until then the embedded reader is used.';

/** Rehearses each kind of capture on a throwaway shop, then looks at each configured workload without touching it. */
export async function* examine(config: Config | undefined): AsyncGenerator<Finding> {
  const workloads = Object.entries(config?.workloads ?? {});
  if (config?.vault.s3 && (config.worker || config.console))
    yield { check: 'store', ...(await probeStore(config.vault.s3)) };
  if (config?.queue.nats)
    yield { check: 'nats', ...(await (await import('../queue/nats/probe.js')).probeNats(config, config.queue.nats)) };
  if (process.platform !== 'linux') {
    const detail = 'this is not Linux, so only the gateway, the log and targeted captures work';
    yield {
      check: 'platform',
      status: workloads.length > 0 ? 'fail' : 'warn',
      detail,
      cure: 'Run the worker on the Linux host of its workloads.',
    };
    return;
  }
  const wanted = (test: (workload: WorkloadConfig) => boolean): Finding['status'] =>
    workloads.some(([, each]) => test(each)) ? 'fail' : 'warn';
  const stage = new Stage();
  try {
    yield* checkFreezeAndDump(stage);
    const trapped = await rehearse(stage, { ...stage.workload(false), release: 'kill-first' });
    yield trapped.problem
      ? {
          check: 'exit trap',
          status: wanted((each) => each.trap || each.release === 'kill-first'),
          detail: trapped.problem,
          cure: ptraceCure(),
        }
      : { check: 'exit trap', status: 'ok', detail: "read a secret from a process's memory after SIGKILL" };
    for (const [name, workload] of workloads) yield await checkWorkload(name, workload);
    if (config?.worker) yield checkDisk(config.dataDir, config.worker.budget.minFree);
    const problem = await criuProblem(stage);
    yield problem
      ? { check: 'criu', status: wanted((each) => each.memory === 'criu'), detail: problem, cure: CRIU_CURE }
      : {
          check: 'criu',
          status: 'ok',
          detail: `checkpointed a container with an open connection (${await toolVersions()})`,
        };
  } finally {
    await stage.clear();
  }
}

function ptraceCure(): string {
  const yama = unlessMissing(() => readFileSync('/proc/sys/kernel/yama/ptrace_scope', 'utf8').trim());
  if (yama === '3') return 'Set kernel.yama.ptrace_scope below 3, which takes a reboot.';
  return 'Run the worker and the guard as root, or grant CAP_SYS_PTRACE, CAP_KILL and CAP_DAC_READ_SEARCH, with ptrace allowed by seccomp and AppArmor.';
}

interface Rehearsed {
  readonly problem: string | undefined;
  readonly hold?: string | undefined;
  readonly criuNote?: string | undefined;
}

/** Puts a secret in a new shop, has a real worker capture and kill it, and looks for the secret. */
async function rehearse(
  stage: Stage,
  workload: Record<string, unknown>,
  prepare?: (shop: Shop) => void,
): Promise<Rehearsed> {
  const secret = randomBytes(16).toString('hex');
  const peer = createServer((socket) => socket.on('error', () => {}).unref()).unref();
  try {
    const port = await freePort();
    const shop = await stage.startShop(port, workload.runtime === 'runc');
    prepare?.(shop);
    await (await fetch(`http://127.0.0.1:${port}/orders/pay`, { method: 'POST', body: secret })).text();
    await (await fetch(`http://127.0.0.1:${port}/orders/import?port=${await listenOnLoopback(peer)}`)).text();
    const file = join(stage.folder, 'custos.json');
    writeFileSync(
      file,
      JSON.stringify({ worker: { budget: { minFree: 0 } }, workloads: { shop: { ...workload, window: '10s' } } }),
    );
    const config = loadConfig(file);
    const worker = await startWorker({ config, logger: createLogger('doctor', 'silent'), standalone: true });
    const incident = await worker
      .contain({ workload: 'shop', contain: ['kill'], operator: 'doctor' })
      .finally(worker.close);
    const evidence = new Evidence(config, incident);
    const hold = (await evidence.json<{ hold: { method?: string } }>('manifest.json'))?.hold.method;
    const worked = incident.contained && (await evidence.memoryHolding(secret)) !== undefined;
    const reason = incident.missing[0]?.reason ?? incident.releaseFailure ?? 'the secret was not in the capture';
    return { problem: worked ? undefined : reason, hold, criuNote: await evidence.criuNote() };
  } catch (error) {
    return { problem: messageOf(error) };
  } finally {
    peer.close();
  }
}

async function* checkFreezeAndDump(stage: Stage): AsyncGenerator<Finding> {
  const cgroup = makeCgroup(stage);
  const { problem, hold } = await rehearse(
    stage,
    stage.workload(false),
    ({ pid }) => cgroup && writeFileSync(join(cgroup, 'cgroup.procs'), String(pid)),
  );
  if (hold?.startsWith('cgroup'))
    yield { check: 'freeze', status: 'ok', detail: `froze a process with the ${hold} freezer` };
  else {
    const cure = 'Run the worker as root, with /sys/fs/cgroup mounted writable.';
    yield {
      check: 'freeze',
      status: hold ? 'warn' : 'fail',
      detail: hold ? 'no cgroup can be frozen, so only SIGSTOP holds a process' : `${problem}`,
      cure,
    };
  }
  yield problem
    ? { check: 'memory', status: 'fail', detail: problem, cure: ptraceCure() }
    : { check: 'memory', status: 'ok', detail: "the embedded reader got a secret from a frozen process's memory" };
}

function makeCgroup(stage: Stage): string | undefined {
  for (const { point } of freezerMounts()) {
    const path = join(point, `custos-doctor-${process.pid}`);
    try {
      mkdirSync(path);
      stage.atEnd(() => rmdirSync(path));
      return path;
    } catch {
      // Another hierarchy may be writable.
    }
  }
  return undefined;
}

async function criuProblem(stage: Stage): Promise<string | undefined> {
  const lack = containersLack();
  if (lack) return `not tried: it needs ${lack}`;
  if (!findProgram('iptables') && !findProgram('nft')) return "it needs iptables or nft to lock a container's network";
  const { problem, criuNote } = await rehearse(stage, stage.workload(true));
  return criuNote ?? problem;
}

async function checkWorkload(name: string, workload: WorkloadConfig): Promise<Finding> {
  const check = `workload ${name}`;
  let cure: string | undefined;
  try {
    const [first, ...others] = await findInstances(workload);
    if (!first)
      return {
        check,
        status: 'warn',
        detail: 'nothing that it covers is running',
        cure: 'Start it, or check its label or its pods.',
      };
    const target = toTarget(workload.runtime, first, []);
    cure = ptraceCure();
    process.kill(target.main.pid, 0);
    closeSync(openSync(`/proc/${liveThread(target.main.pid)}/mem`, 'r'));
    cure = 'Give the workload a network of its own and the worker CAP_NET_RAW, or remove "packets".';
    const packets = workload.packets === undefined ? undefined : new PacketRecorder(target, workload.packets);
    await packets?.ready.finally(() => packets.close());
    const found = `${target.runtime} ${target.id.slice(0, 24)} runs as process ${target.main.pid}${others.length > 0 ? `, beside ${counted(others.length, 'other instance')}` : ''}`;
    if (target.cgroup) return { check, status: 'ok', detail: `${found}, and would be frozen by ${target.cgroup.path}` };
    return {
      check,
      status: 'warn',
      detail: `${found}, and would be held with SIGSTOP`,
      cure: 'Give it a cgroup of its own, which no other process can undo and no child can leave.',
    };
  } catch (error) {
    return { check, status: 'fail', detail: messageOf(error), cure };
  }
}

function checkDisk(dataDir: string, minFree: number): Finding {
  let folder = dataDir;
  while (!existsSync(folder)) folder = dirname(folder);
  const free = freeBytes(folder);
  const detail = `${Math.floor(free / 2 ** 20)} MiB are free for ${dataDir}`;
  return free > minFree
    ? { check: 'disk', status: 'ok', detail }
    : {
        check: 'disk',
        status: 'fail',
        detail,
        cure: 'Make room: below worker.budget.minFree, full captures are refused.',
      };
}
