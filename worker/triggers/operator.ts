import { formatTime, now } from '../../core/clock.js';
import type { Config } from '../../core/config/load.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { CustosError } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { clip } from '../../core/text.js';
import { type IncidentSummary, summarize } from '../../recorder/incidents.js';
import { workloadNamed } from '../admission/permissions.js';
import type { Context } from '../context.js';
import type { Responder } from '../incidents/responder.js';
import type { Instance } from '../inventory.js';
import { isContainer } from '../signals/locate.js';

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
  const instances = (await inventory.current(workload)).filter((each) => isContainer(each, container));
  if (instances.length > 0) return instances;
  const problem =
    inventory.problemOf(workload) ??
    `it has no running container "${container}". Give a name, or at least 12 digits of an id`;
  throw new CustosError('TARGET_REFUSED', `${workload}: ${problem}.`);
}

/** Captures, contains, and resolves when the incident has closed. */
export async function carryOut(context: Context, responder: Responder, order: Order): Promise<IncidentSummary> {
  const workload = checkOrder(context.config, order);
  const [instance, second] = order.container === undefined ? [] : await instancesFor(context, order);
  if (second)
    throw new CustosError(
      'TARGET_REFUSED',
      `Several containers of ${order.workload} are called "${order.container}". Give an id.`,
    );
  const { incident, closed } = await responder.respond({
    name: order.workload,
    workload,
    target: instance && (await context.inventory.targetOf(instance)),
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
