import { mkdirSync, rmSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import { adminHandler } from '../core/admin.js';
import type { Config } from '../core/config/load.js';
import { writeDurably } from '../core/durable.js';
import { Lifetime } from '../core/lifetime.js';
import type { Logger } from '../core/logger.js';
import { admitRules } from '../engines/signing/admit.js';
import type { ConsoleEntry } from '../recorder/entries/console.js';
import { claimLog, resumeLog } from '../recorder/open.js';
import { CONSOLE, consoleFolder } from '../recorder/orders.js';
import { ensureRecipient, hasVaultKey } from '../vault/keys.js';
import { openStore } from '../vault/s3/open.js';
import { urlPath } from './address.js';
import { Refusals } from './api/refusals.js';
import { createApi } from './api/server.js';
import { type Custody, createCustody } from './custody.js';
import { Desk } from './desk.js';
import { bind, leaveRoot } from './host.js';
import { createMetrics } from './metrics.js';
import { consoleWarnings, prepareConsole, readIdentities } from './prepare.js';
import { configuredRetention } from './retention/periods.js';
import { startRounds } from './rounds.js';
import { State } from './state.js';
import { Cosigners } from './witness/cosigners.js';
import { Witness } from './witness/witness.js';

export interface Console {
  readonly url: string;
  readonly custody: Custody;
  /** Cuts the calls under way, takes a last look at the other logs, and signs its own. */
  close(): Promise<void>;
}

export async function startConsole({ config, logger }: { config: Config; logger: Logger }): Promise<Console> {
  const lifetime = new Lifetime(logger);
  try {
    const { section, policy, issuers, ...prepared } = prepareConsole(config, logger);
    lifetime.onStop(prepared.close);
    for (const warning of consoleWarnings(config)) logger.warn(warning);
    const { dataDir, keysDir } = config;
    // Each act waits for a signed checkpoint, which is more than `synced` would give.
    const claim = await claimLog({
      dataDir,
      keysDir,
      writer: CONSOLE,
      durability: 'written',
      segmentBytes: config.log.segmentSize,
      logger,
    });
    lifetime.onStop(() => claim.lock.release());
    if (!hasVaultKey(keysDir)) await ensureRecipient(keysDir, logger);
    const identities = readIdentities(config, logger);
    const store = await openStore(config.vault.s3);
    lifetime.onStop(() => store?.close());
    const { nats } = config.queue;
    const joinFleet = nats && (await import('./fleet/fleet.js')).prepareFleet(nats, logger);
    const { server, url } = await bind(section, logger);
    const notYet = (_: IncomingMessage, response: ServerResponse): unknown =>
      response
        .writeHead(503, { 'content-type': 'application/json' })
        .end('{"rule":"starting","message":"The console is starting."}');
    server.on('request', notYet);
    const stopServing = (): void => server.close().closeAllConnections();
    lifetime.onStop(stopServing);
    mkdirSync(consoleFolder(dataDir), { recursive: true });
    leaveRoot(config, section, logger);

    const log = await resumeLog<ConsoleEntry>(claim);
    lifetime.onStop(() => log.close());
    await admitRules(config, CONSOLE, log, policy.version?.hash);
    await log.checkpoint();
    const state = await State.verified(claim.folder, claim.signer.verifier);
    const custody = createCustody({
      config,
      section,
      log,
      signer: claim.signer,
      state,
      policy,
      identities,
      store,
      logger,
    });
    await settleRetention(custody);
    const [witness, refusals] = [new Witness(custody), new Refusals(custody)];
    const cosigners = new Cosigners(custody, prepared.cosigners);
    lifetime.onStop(
      () => cosigners.close(),
      () => refusals.close(),
      await startRounds(custody, witness, cosigners),
      custody.idle,
      stopServing,
    );

    issuers.warmUp();
    const desk = new Desk(custody, issuers, prepared.cosigners);
    lifetime.onStop(() => desk.close(), stopServing);
    desk.start();
    const app = createApi({ custody, witness, desk, issuers, refusals });
    const registry = createMetrics(custody, witness, cosigners, refusals, desk);
    joinFleet?.(custody, lifetime, registry);
    const admin = adminHandler(registry, () => (log.writable ? undefined : 'the log cannot be written'));
    for (const path of ['/healthz', '/readyz', '/metrics'])
      app.get(path, (request, reply) => admin(request.raw, reply.hijack().raw));
    await app.ready();
    server.off('request', notYet).on('request', app.routing);
    await writeDurably(urlPath(dataDir), `${url}\n`, 0o644);
    lifetime.onStop(() => rmSync(urlPath(dataDir), { force: true }));
    return { url, custody, close: lifetime.close };
  } catch (error) {
    await lifetime.close();
    throw error;
  }
}

/** The first start takes the configured retention. From then on, a change needs two people. */
async function settleRetention({ config, state, record, logger }: Custody): Promise<void> {
  const retention = configuredRetention(config);
  if (!state.retention) await record({ type: 'retention.set', retention });
  else if (!isDeepStrictEqual(retention, state.retention.inForce))
    logger.warn('retention has been edited, and the longer periods hold until "custos retention apply" is approved');
}
