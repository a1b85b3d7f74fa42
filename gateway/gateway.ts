import { setFlagsFromString } from 'node:v8';
import { within } from '../core/clock.js';
import type { GatewayConfig } from '../core/config/gateway.js';
import type { Config } from '../core/config/load.js';
import type { Address } from '../core/config/values.js';
import { writerOf } from '../core/config/writers.js';
import type { Logger } from '../core/logger.js';
import { openPassages, requirePassage } from '../core/sharing.js';
import { become, handOver, isRoot, lookUpUser } from '../core/users.js';
import { archiveFolder } from '../engines/archive.js';
import { LANES, spoolFolder } from '../queue/spool-files.js';
import { createAdmin } from './admin.js';
import { type Enforcer, type EnforcerSettings, prepareEnforcer, startEnforcer } from './enforcer.js';
import { createAuthzen } from './entrances/authzen.js';
import { createForwardAuth } from './entrances/forward-auth.js';
import { Listener, readTls } from './listener.js';
import type { Status } from './processes/messages.js';
import { Siblings } from './processes/siblings.js';
import { createProxy } from './proxy/proxy.js';

const DEFAULT_LISTEN: Address = { host: '127.0.0.1', port: 8080 };

export interface Gateway {
  /** Where each listener is, by its name: `proxy`, `admin`, `authzen` or `forwardAuth[N]`. */
  readonly urls: Readonly<Record<string, string>>;
  reload(): Promise<boolean>;
  /** Lets requests under way finish, for up to `gateway.drain`, then signs the log and stops. */
  close(): Promise<void>;
}

/** The gateway's section, checked for what only the Fastify plugin can do without. */
export function gatewaySection(config: Config): GatewayConfig {
  const { gateway, routes } = config;
  if (!gateway)
    throw config.errorAt(['gateway'], 'this is missing. Add it, as in "gateway: { listen: 127.0.0.1:8080 }".');
  const index = routes.findIndex((route) => !route.upstream);
  if (index >= 0 && gateway.forwardAuth.length === 0 && !gateway.authzen) {
    throw config.errorAt(
      ['routes', index, 'upstream'],
      'this is missing. Add it, as in "upstream: http://127.0.0.1:3000".',
    );
  }
  return gateway;
}

export interface GatewaySettings extends Omit<EnforcerSettings, 'prepare'> {
  /** This is one of `gateway.processes`, and a child of their supervisor. */
  readonly hasSiblings?: boolean;
}

export async function startGateway(given: GatewaySettings): Promise<Gateway> {
  // In a slow moment, such as the start, V8 can take a request's objects for long-lived, and make them in the old
  // generation ever after. Every request then outlives the young collections, at a great cost.
  setFlagsFromString('--no-allocation-site-pretenuring');
  const { config, logger } = given;
  const section = gatewaySection(config);
  const listeners = new Map<string, Listener>();
  const settings: EnforcerSettings = {
    ...given,
    prepare(next) {
      const { tls } = gatewaySection(next);
      const renewed = tls && section.tls && readTls(tls);
      return () => renewed && [...listeners.values()].map((listener) => listener.renewTls(renewed));
    },
  };
  const prepared = await prepareEnforcer(settings);
  const closeListeners = (): Promise<unknown> =>
    Promise.all([...listeners.values()].map((listener) => listener.close()));
  let enforcer: Enforcer;
  try {
    await bindAll(config, section, listeners);
    leaveRoot(config, [prepared.claim.folder, ...(prepared.fleet?.folders ?? [])], logger);
    enforcer = await startEnforcer(settings, prepared);
  } catch (error) {
    await closeListeners();
    prepared.claim.lock.release();
    prepared.ruleset.release();
    throw error;
  }

  const { gate, metrics, log } = enforcer;
  const status = async (withMetrics: boolean): Promise<Status> => ({
    writer: writerOf(config, 'gateway'),
    logWritable: log.writable,
    metrics: withMetrics ? await metrics.registry.getMetricsAsJSON() : [],
  });
  const siblings = given.hasSiblings ? new Siblings(gate.capturer, status) : undefined;
  let closing: Promise<void> | undefined;
  listeners.get('proxy')?.serve(createProxy(gate, metrics, logger));
  for (const [index, each] of section.forwardAuth.entries())
    listeners.get(`forwardAuth[${index}]`)?.serve(createForwardAuth(each, gate, logger));
  const authzen = listeners.get('authzen');
  authzen?.serve(await createAuthzen(gate, authzen.url, logger));
  const admin = listeners.get('admin');
  admin?.serve({ request: createAdmin(enforcer, siblings, () => closing !== undefined) });

  const close = async (): Promise<void> => {
    for (const listener of listeners.values()) if (listener !== admin) listener.drain();
    await within(gate.ruleset.config.gateway?.drain ?? 0, gate.idle());
    if (gate.inFlight > 0) logger.warn(`cutting ${gate.inFlight} requests that outlasted gateway.drain`);
    await closeListeners();
    await enforcer.close();
  };
  return {
    urls: Object.fromEntries([...listeners].map(([name, { url }]) => [name, url])),
    reload: enforcer.reload,
    close() {
      closing ??= close();
      return closing;
    },
  };
}

async function bindAll({ routes }: Config, section: GatewayConfig, listeners: Map<string, Listener>): Promise<void> {
  const bind = async (name: string, field: string, address: Address | undefined, secure = false): Promise<void> => {
    if (address)
      listeners.set(
        name,
        await new Listener(section.maxHeaderBytes, secure ? section.tls : undefined, name === 'proxy').bind(
          address,
          `gateway.${field}`,
        ),
      );
  };
  await bind(
    'proxy',
    'listen',
    section.listen ?? (routes.some((route) => route.upstream) ? DEFAULT_LISTEN : undefined),
    true,
  );
  await bind('admin', 'admin', section.admin);
  await bind('authzen', 'authzen.listen', section.authzen?.listen, true);
  for (const [index, { listen }] of section.forwardAuth.entries())
    await bind(`forwardAuth[${index}]`, `forwardAuth[${index}].listen`, listen);
}

/** Keys are read and ports are bound by now, and no request has been looked at. */
function leaveRoot(config: Config, own: readonly string[], logger: Logger): void {
  const { dataDir, gateway } = config;
  if (!isRoot()) return;
  if (gateway?.user === undefined) {
    logger.warn('the gateway faces the network and runs as root: set gateway.user');
    return;
  }
  const user = lookUpUser(gateway.user);
  for (const folder of [...own, archiveFolder(dataDir), ...LANES.map((lane) => spoolFolder(dataDir, lane))])
    handOver(folder, user);
  openPassages(config);
  become(user);
  requirePassage(dataDir, 'gateway.user');
}
