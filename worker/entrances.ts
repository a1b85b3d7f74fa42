import { adminHandler } from '../core/admin.js';
import { monotonic } from '../core/clock.js';
import { endpointsOf } from '../core/config/response-checks.js';
import type { Address } from '../core/config/values.js';
import type { Lifetime } from '../core/lifetime.js';
import type { JobReceiver } from '../queue/job.js';
import type { Endpoint } from './api/endpoint.js';
import { Holds } from './api/holds.js';
import { startApi } from './api/server.js';
import { signalsEndpoint } from './api/signals.js';
import type { Context } from './context.js';
import { checkCredentials } from './credentials.js';
import type { Responder } from './incidents/responder.js';
import { Admission } from './kubernetes/admission.js';
import { Metrics } from './metrics.js';
import { Intake } from './signals/intake.js';
import { Locator } from './signals/locate.js';
import { openStream, type Stream } from './signals/streams.js';

const DEFAULT_LISTEN: Address = { host: '127.0.0.1', port: 8090 };
const SWEEP_MS = 1000;
/** Flow records come all the time, and are matched against what is known, without waiting. */
const FLOW_INVENTORY_MS = 2000;
export const RENEW_TLS_MS = 30_000;

export interface EntranceSettings {
  readonly context: Context;
  readonly responder: Responder;
  readonly jobs: JobReceiver;
  readonly lifetime: Lifetime;
  readonly logWritable: () => boolean;
}

export interface Entrances {
  readonly url: string | undefined;
  /** Resolves once the alerts that have been written or sent so far have been handled. */
  catchUp(): Promise<void>;
}

/** Opens the worker to detectors, playbooks, the cluster and monitoring. */
export async function openEntrances({
  context,
  responder,
  jobs,
  lifetime,
  logWritable,
}: EntranceSettings): Promise<Entrances> {
  const { config, settings, inventory, logger } = context;
  checkCredentials(config);
  const [metrics, locator] = [new Metrics(context, logWritable), new Locator(inventory)];
  context.fleet?.observe(metrics);
  const intake = new Intake(context, responder, locator, metrics);
  lifetime.onStop(() => intake.close());
  lifetime.repeat(SWEEP_MS, () => intake.sweep());
  if (config.signals.suricata)
    lifetime.repeat(FLOW_INVENTORY_MS, () => inventory.refreshAll(monotonic() - FLOW_INVENTORY_MS / 2));

  const streams: (Stream | undefined)[] = [];
  lifetime.onStop(() => Promise.all(streams.map((stream) => stream?.close())));
  for (const detector of ['suricata', 'tetragon'] as const) streams.push(await openStream(context, intake, detector));
  const catchUp = async (): Promise<void> => {
    await Promise.all(streams.map((stream) => stream?.drain?.()));
    await intake.catchUp();
  };

  const address = settings.listen ?? (endpointsOf(config).length > 0 ? DEFAULT_LISTEN : undefined);
  if (!address) return { url: undefined, catchUp };
  const { falco, generic } = config.signals;
  const { holds, kubernetes, tls } = settings;
  const endpoints = new Map<string, Endpoint>();
  if (falco) endpoints.set('/v1/signals/falco', signalsEndpoint(intake, 'falco', falco));
  if (generic) endpoints.set('/v1/signals', signalsEndpoint(intake, 'generic', generic));
  if (holds) endpoints.set('/v1/holds', new Holds(context, responder, locator, metrics));
  if (kubernetes?.admission) {
    const relay = {
      kubernetes,
      admission: kubernetes.admission,
      scheme: tls ? 'https' : 'http',
      port: address.port,
    } as const;
    endpoints.set(
      '/v1/admission',
      new Admission({ context, responder, metrics, relay, catchUp: () => Promise.all([jobs.catchUp(), catchUp()]) }),
    );
  }
  const admin = adminHandler(metrics.registry, () => (logWritable() ? undefined : 'the log cannot be written'));
  const api = await startApi({ address, tls, endpoints, admin, logger });
  lifetime.onStop(api.close);
  if (tls) lifetime.repeat(RENEW_TLS_MS, async () => api.renewTls());
  return { url: api.url, catchUp };
}
