import { classNamed } from '../../core/config/classes.js';
import type { Config } from '../../core/config/load.js';
import type { Retention } from '../../recorder/entries/console.js';
import type { Custody } from '../custody.js';

export function configuredRetention({ retention, classes }: Config): Retention {
  const ofClasses = Object.entries(classes).flatMap(([name, each]) =>
    Object.entries(each.retention).map(([tier, ms]) => [`${name}.${tier}`, ms]),
  );
  return { ...Object.fromEntries(ofClasses), ...retention };
}

/**
 * How long something is kept. Until two people have approved a change, the longer of the old and the
 * new period holds: one person's edit of the file can destroy nothing. What is unknown is kept for good.
 */
export function keptFor(
  { config, state }: Pick<Custody, 'config' | 'state'>,
  tier: 'routine' | 'targeted' | 'full' | undefined,
  dataClass = 'default',
): number {
  const inForce = state.retention?.inForce;
  if (!tier || !inForce || !classNamed(config, dataClass)) return Number.POSITIVE_INFINITY;
  return Math.max(...[inForce, configuredRetention(config)].map((each) => each[`${dataClass}.${tier}`] ?? each[tier]));
}
