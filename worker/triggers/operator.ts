import { formatTime, now } from '../../core/clock.js';
import type { Config } from '../../core/config/load.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { CustosError } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { clip } from '../../core/text.js';
import type { Target } from '../../recorder/entries/worker.js';
import { type IncidentSummary, summarize } from '../../recorder/incidents.js';
import { workloadNamed } from '../admission/permissions.js';
import type { Context } from '../context.js';
import type { Responder } from '../incidents/responder.js';
import type { Instance } from '../inventory.js';
import { isSelector } from '../runtimes/resolve.js';
import { bareName, isGenerated } from '../runtimes/target.js';
import { isContainer, MIN_ID_PREFIX } from '../signals/locate.js';

const MAX_LISTED = 10;

/** What an operator's command is about. */
export interface Named {
  readonly workload: string;
  /** One of its instances. */
  readonly container?: string | undefined;
  readonly operator: string;
}

/** `custos contain`. */
export interface Order extends Named {
  readonly contain: readonly string[];
}

export function requireWorkload(config: Config, name: string): WorkloadConfig {
  const workload = workloadNamed(config, name);
  if (workload) return workload;
  throw new CustosError(
    'USAGE',
    `${config.file} has no workload "${name}". ${suggest(name, Object.keys(config.workloads))}`,
  );
}

/** The operator has the worker's own rights, so only an explicit `contain` list limits an order. */
export function checkOrder(config: Config, { workload: name, contain }: Order): WorkloadConfig {
  const workload = requireWorkload(config, name);
  const permitted: readonly string[] | undefined = workload.contain;
  const refused = contain.find((action) => permitted && !permitted.includes(action));
  if (refused)
    throw new CustosError(
      'TARGET_REFUSED',
      `The workload does not permit "${refused}". Add it to workloads.${name}.contain.`,
    );
  for (const [action, key] of [
    ['webhook', 'webhook'],
    ['evict', 'kubernetes'],
  ] as const) {
    if (contain.includes(action) && !config.worker?.[key])
      throw config.errorAt(['worker', key], `this is missing, and "${action}" needs it.`);
  }
  return workload;
}

/** The running instances that an order means. There is at least one. */
export async function instancesFor({ inventory }: Context, { workload, container }: Named): Promise<Instance[]> {
  const instances = (await inventory.current(workload)).filter((each) =>
    isContainer(each, container && bareName(container)),
  );
  if (instances.length > 0) return instances;
  const problem =
    inventory.problemOf(workload) ??
    `it has no running container "${container}". Give a name, or at least 12 digits of an id`;
  throw new CustosError('TARGET_REFUSED', `${workload}: ${problem}.`);
}

/** Refuses an order that could mean several instances. Without a target, the incident looks for one, and records why there is none. */
async function targetFor(context: Context, order: Order, workload: WorkloadConfig): Promise<Target | undefined> {
  const { inventory } = context;
  const picked = order.container !== undefined;
  if (!picked && !isSelector(workload)) return undefined;
  const instances = await (picked ? instancesFor(context, order) : inventory.current(order.workload));
  if (instances.length <= 1) return picked ? inventory.targetOf(instances[0] as Instance) : undefined;
  const listed = instances
    .slice(0, MAX_LISTED)
    .map(({ id, container }) => (isGenerated(id) ? `${id.slice(0, MIN_ID_PREFIX)} (${container?.name})` : id));
  throw new CustosError(
    'TARGET_REFUSED',
    `${order.workload}: ${instances.length} running containers match, and nothing was done. Pick one by its id with --container: ${listed.join(', ')}${instances.length > MAX_LISTED ? ', …' : '.'}`,
  );
}

/** Captures, contains, and resolves when the incident has closed. */
export async function carryOut(context: Context, responder: Responder, order: Order): Promise<IncidentSummary> {
  const workload = checkOrder(context.config, order);
  const target = await targetFor(context, order, workload);
  const { incident, closed } = await responder.respond({
    name: order.workload,
    workload,
    target,
    tier: 'full',
    severity: 'critical',
    identity: undefined,
    cause: {
      cause: 'operator',
      detail: clip(order.operator, 256),
      signalled: formatTime(now()),
      contain: order.contain,
    },
  });
  await closed;
  return summarize(incident);
}
