import type { Config } from '../core/config/load.js';
import { writerOf } from '../core/config/writers.js';
import { followNotices, type NoticeListener, readNotices } from '../queue/notices.js';
import { SpoolSender } from '../queue/spool-sender.js';
import { Drops } from '../recorder/drops.js';
import type { GatewayEntry } from '../recorder/entries/gateway.js';
import type { Log, Recorder } from '../recorder/log.js';
import { type Claim, claimLog, resumeLog } from '../recorder/open.js';
import { ensureRecipient } from '../vault/keys.js';
import { Capturer } from './capture/capturer.js';
import { Outbox } from './capture/outbox.js';
import type { Fleet } from './fleet/fleet.js';
import { Gate } from './gate.js';
import { HeldWorkloads } from './held.js';
import { Metrics } from './metrics.js';
import { Reloader, type ReloadSettings } from './reload.js';
import { Ruleset } from './ruleset.js';
import { filesOf, fingerprint } from './watch.js';

export interface EnforcerSettings extends Pick<ReloadSettings, 'read' | 'prepare' | 'logger'> {
  readonly config: Config;
  /** Stands between the gate and its log. A benchmark uses it to measure what recording costs. */
  readonly wrapLog?: ((log: Recorder<GatewayEntry>) => Recorder<GatewayEntry>) | undefined;
}

/** What was got while the process may still have been root. */
export interface Prepared {
  readonly claim: Claim;
  readonly ruleset: Ruleset;
  readonly recipient: string;
  readonly loaded: Map<string, string>;
  readonly fleet: Fleet | undefined;
}

/** The gate and all behind it, without any listener. The gateway and the Fastify plugin both run one. */
export interface Enforcer {
  readonly gate: Gate;
  readonly metrics: Metrics;
  readonly log: Log<GatewayEntry>;
  readonly spool: SpoolSender;
  reload(): Promise<boolean>;
  close(): Promise<void>;
}

export async function prepareEnforcer({ config, logger }: EnforcerSettings): Promise<Prepared> {
  const loaded = fingerprint(filesOf(config));
  const ruleset = await Ruleset.load(config, logger);
  let claim: Claim | undefined;
  try {
    const { dataDir, keysDir } = config;
    const durability = config.gateway?.durability ?? 'written';
    claim = await claimLog({
      dataDir,
      keysDir,
      writer: writerOf(config, 'gateway'),
      durability,
      segmentBytes: config.log.segmentSize,
      logger,
    });
    const { nats } = config.queue;
    const fleet = nats && (await (await import('./fleet/fleet.js')).Fleet.prepare(config, nats, claim));
    return { claim, ruleset, loaded, fleet, recipient: await ensureRecipient(keysDir, logger) };
  } catch (error) {
    claim?.lock.release();
    ruleset.release();
    throw error;
  }
}

export async function startEnforcer(
  settings: EnforcerSettings,
  { claim, ruleset, recipient, loaded, fleet }: Prepared,
): Promise<Enforcer> {
  const { config, logger } = settings;
  const notices = readNotices(config.dataDir);
  const log = await resumeLog<GatewayEntry>(claim);
  const recorder = settings.wrapLog?.(log) ?? log;
  const metrics = new Metrics();
  const drops = new Drops(recorder, (what, count) => metrics.dropped.inc({ what }, count));
  const spool = new SpoolSender(config.dataDir, config.queue.maxBytes);
  const outbox = new Outbox({ sender: fleet ?? spool, recipient, drops, logger });
  const held = new HeldWorkloads();
  const gate = new Gate(ruleset, new Capturer(recorder, outbox, drops), metrics, notices, held);
  const listener: NoticeListener = { identities: (next) => gate.heed(next), held: (workloads) => held.set(workloads) };
  const reloader = new Reloader({ ...settings, gate, log: recorder, metrics });
  await reloader.start(loaded).catch(async (error: unknown) => {
    await log.close();
    throw error;
  });
  await fleet?.join({ log, spool, notices, listener, drops, registry: metrics.registry });
  const stopFollowing = followNotices(config.dataDir, logger, fleet ?? listener);
  return {
    gate,
    metrics,
    log,
    spool,
    reload: () => reloader.reload(),
    async close() {
      stopFollowing();
      await reloader.close();
      await outbox.close();
      await fleet?.finishJobs();
      spool.close();
      await drops.close();
      await log.close();
      await fleet?.close();
      gate.ruleset.release();
    },
  };
}
