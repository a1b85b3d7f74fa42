import { monotonic, within } from '../core/clock.js';
import type { Config } from '../core/config/load.js';
import { endpointsOf } from '../core/config/response-checks.js';
import { sourcesOf } from '../core/config/signals.js';
import type { WorkerConfig } from '../core/config/worker.js';
import { writerOf } from '../core/config/writers.js';
import { Lifetime } from '../core/lifetime.js';
import type { Logger } from '../core/logger.js';
import { findProgram } from '../core/programs.js';
import { admitRules } from '../engines/signing/admit.js';
import { allOf, jobSchema } from '../queue/job.js';
import { receiveFromSpool } from '../queue/spool-receiver.js';
import type { WorkerEntry } from '../recorder/entries/worker.js';
import { claimLog, resumeLog } from '../recorder/open.js';
import { logFolder } from '../recorder/read.js';
import { diskVault } from '../vault/disk.js';
import { ensureRecipient, readClassRecipients } from '../vault/keys.js';
import { openStore } from '../vault/s3/open.js';
import { toolVersions } from './collectors/criu.js';
import { revokeIdentity } from './containment/revoke.js';
import { describeMark, lift, listRestraints, resume } from './containment/undo.js';
import type { Context } from './context.js';
import { GuardClient } from './guard/client.js';
import { membersOf } from './host/hold.js';
import { Ledger } from './incidents/ledger.js';
import { NoticeBoard } from './incidents/notice-board.js';
import { copyGuardNotes, recoverIncidents, sealLeftovers } from './incidents/recovery.js';
import { RequestEvidence } from './incidents/requests.js';
import { Responder } from './incidents/responder.js';
import { partsOf } from './incidents/restraints.js';
import { Inventory } from './inventory.js';
import { type Orders, takeOrders } from './orders.js';
import { uidOf } from './runtimes/process.js';
import { Flows } from './signals/flows.js';
import { onDeath } from './triggers/deaths.js';
import { jobHandler } from './triggers/jobs.js';
import { carryOut } from './triggers/operator.js';
import { Uploads } from './uploads.js';
import { Watcher } from './watcher.js';

const REHEARSAL_MS = 100;
const NOTES_MS = 1000;
/** Below `minFree`, so that what was staged within it, and targeted evidence, can still be kept. */
const VAULT_FLOOR_BYTES = 64 * 1024 * 1024;
export const RESEAL_MS = 30_000;
/** How long a stop waits for uploads. A worker for one order may have no next start. */
const DRAIN_MS = 5000;
const STANDALONE_DRAIN_MS = 10 * 60_000;

export interface Worker extends Orders {
  readonly url: string | undefined;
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
  if (config.queue.nats)
    throw config.errorAt(['worker'], "this is missing. In a fleet, run this on a worker's host, with its file.");
  throw config.errorAt(['worker'], 'this is missing. Add "worker: {}", and the workloads under "workloads".');
}

export async function startWorker({ config, logger, standalone = false }: WorkerSettings): Promise<Worker> {
  const { dataDir, keysDir } = config;
  const settings = workerSection(config);
  const { budget } = settings;
  const writer = writerOf(config, 'worker');
  const onLinux = process.platform === 'linux';
  for (const workload of Object.values(config.workloads))
    if ('user' in workload && workload.user && onLinux) uidOf(workload.user);

  const lifetime = new Lifetime(logger);
  const { close } = lifetime;
  try {
    const claim = await claimLog({
      dataDir,
      keysDir,
      writer,
      durability: 'written',
      startsWhenFull: true,
      segmentBytes: config.log.segmentSize,
      logger,
    });
    lifetime.onStop(() => claim.lock.release());
    const { nats } = config.queue;
    const fleet = nats && (await (await import('./fleet/fleet.js')).Fleet.prepare(config, nats, budget, claim));
    lifetime.onStop(() => fleet?.close());
    const log = await resumeLog<WorkerEntry>(claim);
    lifetime.onStop(() => log.close());
    fleet?.sendLog(log);
    readClassRecipients(config);
    await admitRules(config, 'worker', log);
    const [ledger, guard] = [new Ledger(log, budget, logger), new GuardClient(dataDir, logger)];
    const inventory = new Inventory(config, guard);
    const notices = new NoticeBoard(dataDir, ledger, inventory, logger, fleet);
    ledger.listen((entry) => entry.type === 'capture.finished' && fleet?.budget.chargeBytes(entry.bytes));
    lifetime.onStop(
      () => ledger.close(),
      () => guard.close(),
      () => notices.close(),
    );
    const disk = diskVault(dataDir, Math.min(budget.minFree / 2, VAULT_FLOOR_BYTES));
    const store = await openStore(config.vault.s3);
    const uploads = store && new Uploads({ config, ledger, store, disk, logger });
    lifetime.onStop(() => uploads?.close(standalone ? STANDALONE_DRAIN_MS : DRAIN_MS));
    const context: Context = {
      config,
      settings,
      budget,
      ledger,
      guard,
      inventory,
      notices,
      flows: new Flows(),
      fleet,
      logger,
      vault: uploads?.vault ?? disk,
      uploads,
      recipient: await ensureRecipient(keysDir, logger),
    };
    await Promise.all([
      ledger.replay(logFolder(dataDir, writer)),
      onLinux && guard.start(),
      findProgram('criu') && toolVersions(),
    ]);

    uploads?.start();
    const requests = new RequestEvidence(context);
    const watcher = new Watcher(context, (target) => responder.holderOf(target) !== undefined);
    const responder: Responder = new Responder(context, requests, (target) => watcher.packetsOf(target));
    lifetime.onStop(
      () => watcher.close(),
      () => responder.close(),
      () => requests.stop(),
    );
    await recoverIncidents(context, responder);
    const orders = ordersFor(context, responder);
    if (standalone) return { url: undefined, ...orders, close };

    if (onLinux) await Promise.all([watcher.start(), rehearseLookUps(context)]);
    const handler = jobHandler(context, responder, requests);
    const jobs = allOf([receiveFromSpool(dataDir, handler, logger), ...(fleet ? [fleet.serve(handler)] : [])]);
    lifetime.onStop(() => jobs.close());
    lifetime.repeat(NOTES_MS, () => notices.renew());
    const logWritable = (): boolean => log.writable;
    const isOpen = settings.listen || endpointsOf(config).length > 0 || sourcesOf(config.signals).length > 0;
    const entrances = isOpen
      ? await (await import('./entrances.js')).openEntrances({ context, responder, jobs, lifetime, logWritable })
      : undefined;
    const catchUp = (alerts: boolean): Promise<unknown> =>
      Promise.all([jobs.catchUp(), alerts && entrances?.catchUp()]);
    guard.listen((death) => void onDeath(context, responder, catchUp, death).catch(lifetime.failed));
    if (onLinux) lifetime.onStop(await takeOrders(dataDir, orders));
    lifetime.repeat(NOTES_MS, () => copyGuardNotes(context));
    lifetime.repeat(RESEAL_MS, () => sealLeftovers(context));
    return { url: entrances?.url, ...orders, close };
  } catch (error) {
    await close();
    throw error;
  }
}

function ordersFor(context: Context, responder: Responder): Orders {
  const { restraints } = context.ledger;
  return {
    contain: (order) => carryOut(context, responder, order),
    resume: (order) => resume(context, responder, order),
    lift: ({ identity, operator }) => lift(context, identity, operator),
    restraints: () => listRestraints(context),
    async revoke({ identity, forMs = context.settings.revokeFor, operator }) {
      await revokeIdentity(context, identity, forMs, { operator });
      return partsOf(identity)
        .flatMap(([key]) => restraints.revoked.get(key) ?? [])
        .map(describeMark);
    },
  };
}

/** Code that has never run is slow, and the first incident should not be the one to pay for that. */
async function rehearseLookUps({ config, inventory }: Context): Promise<void> {
  jobSchema.safeParse({ kind: 'capture' });
  const oneOfEach = new Map(Object.values(config.workloads).map((workload) => [workload.runtime, workload]));
  const lookUps = [...oneOfEach.values()].map(async (workload) => membersOf(await inventory.resolve(workload)));
  const forSignals = sourcesOf(config.signals).length > 0 && inventory.refreshAll(monotonic());
  await within(REHEARSAL_MS, Promise.allSettled([...lookUps, forSignals]));
}
