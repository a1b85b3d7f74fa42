import { within } from '../core/clock.js';
import type { Config } from '../core/config/load.js';
import type { WorkerConfig } from '../core/config/worker.js';
import type { Logger } from '../core/logger.js';
import { findProgram } from '../core/programs.js';
import { admitRules } from '../engines/signing/admit.js';
import { jobSchema } from '../queue/job.js';
import { receiveFromSpool } from '../queue/spool-receiver.js';
import type { WorkerEntry } from '../recorder/entries/worker.js';
import type { IncidentSummary } from '../recorder/incidents.js';
import { openLog } from '../recorder/open.js';
import { logFolder } from '../recorder/read.js';
import { diskVault } from '../vault/disk.js';
import { ensureRecipient, readClassRecipients } from '../vault/keys.js';
import { toolVersions } from './collectors/criu.js';
import type { Context } from './context.js';
import { findTarget } from './find-target.js';
import { GuardClient } from './guard/client.js';
import { membersOf } from './host/hold.js';
import { Ledger } from './incidents/ledger.js';
import { copyGuardNotes, recoverIncidents, sealLeftovers } from './incidents/recovery.js';
import { RequestEvidence } from './incidents/requests.js';
import { Responder } from './incidents/responder.js';
import { uidOf } from './runtimes/process.js';
import { onDeath } from './triggers/deaths.js';
import { jobHandler } from './triggers/jobs.js';
import { carryOut, type Order, takeOrders } from './triggers/operator.js';
import { Watcher } from './watcher.js';

const REHEARSAL_MS = 100;
const NOTES_MS = 1000;
/** Below `minFree`, so that what was staged within it, and targeted evidence, can still be kept. */
const VAULT_FLOOR_BYTES = 64 * 1024 * 1024;
export const RESEAL_MS = 30_000;

export interface Worker {
  readonly url: string | undefined;
  contain(order: Order): Promise<IncidentSummary>;
  /** Takes no more jobs, and finishes the incidents under way. */
  close(): Promise<void>;
}

export interface WorkerSettings {
  readonly config: Config;
  readonly logger: Logger;
  /** For one order only: take no jobs, watch no workload and listen nowhere. */
  readonly standalone?: boolean;
}

export function workerSection(config: Config): WorkerConfig {
  if (config.worker) return config.worker;
  throw config.errorAt(['worker'], 'this is missing. Add "worker: {}", and the workloads under "workloads".');
}

export async function startWorker({ config, logger, standalone = false }: WorkerSettings): Promise<Worker> {
  const { dataDir, keysDir } = config;
  const { budget, listen } = workerSection(config);
  const onLinux = process.platform === 'linux';
  for (const workload of Object.values(config.workloads))
    if ('user' in workload && workload.user && onLinux) uidOf(workload.user);

  // What has been started is stopped in reverse, after a failed start as well.
  const stops: (() => unknown)[] = [];
  const close = async (): Promise<void> => {
    for (let stop = stops.pop(); stop; stop = stops.pop()) await stop();
  };
  try {
    const log = await openLog<WorkerEntry>({
      dataDir,
      keysDir,
      writer: 'worker',
      durability: 'written',
      startsWhenFull: true,
      segmentBytes: config.log.segmentSize,
      logger,
    });
    stops.push(() => log.close());
    readClassRecipients(config);
    await admitRules(config, 'worker', log);
    const [ledger, guard] = [new Ledger(log, budget, logger), new GuardClient(dataDir, logger)];
    stops.push(
      () => ledger.close(),
      () => guard.close(),
    );
    const context: Context = {
      config,
      budget,
      ledger,
      guard,
      logger,
      vault: diskVault(dataDir, Math.min(budget.minFree / 2, VAULT_FLOOR_BYTES)),
      recipient: await ensureRecipient(keysDir, logger),
    };
    await Promise.all([
      ledger.replay(logFolder(dataDir, 'worker')),
      onLinux && guard.start(),
      findProgram('criu') && toolVersions(),
    ]);

    const requests = new RequestEvidence(context);
    const watcher = new Watcher(context, (target) => responder.isHolding(target));
    const responder: Responder = new Responder(context, requests, (target) => watcher.packetsOf(target));
    stops.push(
      () => watcher.close(),
      () => responder.idle(),
      () => requests.stop(),
    );
    await recoverIncidents(context, responder);
    const contain = (order: Order): Promise<IncidentSummary> => carryOut(config, responder, order);
    if (standalone) return { url: undefined, contain, close };

    const metrics = listen && (await (await import('./metrics.js')).serveMetrics(context, listen, () => log.writable));
    stops.push(() => metrics?.close());
    if (onLinux) await Promise.all([watcher.start(), rehearseLookUps(context)]);
    const jobs = receiveFromSpool(dataDir, jobHandler(context, responder, requests), logger);
    stops.push(() => jobs.close());
    const failed = (error: unknown): void => logger.error({ err: error }, 'a background task failed');
    guard.listen((death) => void onDeath(context, responder, jobs, death).catch(failed));
    if (onLinux) stops.push(await takeOrders(config, responder));
    stops.push(
      repeat(NOTES_MS, () => copyGuardNotes(context), failed),
      repeat(RESEAL_MS, () => sealLeftovers(context), failed),
    );
    return { url: metrics?.url, contain, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** Code that has never run is slow, and the first incident should not be the one to pay for that. */
async function rehearseLookUps({ config, guard }: Context): Promise<void> {
  jobSchema.safeParse({ kind: 'capture' });
  const oneOfEach = new Map(Object.values(config.workloads).map((workload) => [workload.runtime, workload]));
  await within(
    REHEARSAL_MS,
    Promise.allSettled([...oneOfEach.values()].map(async (workload) => membersOf(await findTarget(workload, guard)))),
  );
}

/** Runs a task now and then at an interval, never two at once. Gives the way to stop. */
function repeat(ms: number, task: () => Promise<void>, failed: (error: unknown) => void): () => Promise<void> {
  let running: Promise<void> | undefined;
  const run = (): void => {
    running ??= task()
      .catch(failed)
      .finally(() => {
        running = undefined;
      });
  };
  const timer = setInterval(run, ms);
  run();
  return async () => {
    clearInterval(timer);
    await running;
  };
}
