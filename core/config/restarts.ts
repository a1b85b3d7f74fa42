import { isDeepStrictEqual } from 'node:util';
import type { Config } from './load.js';

/** The sections that each goes by. Neither reloads. */
const READ_AT_START = {
  worker: [
    'dataDir',
    'keysDir',
    'replica',
    'logLevel',
    'log',
    'queue',
    'classes',
    'signing',
    'worker',
    'workloads',
    'signals',
    'vault',
  ],
  console: [
    'dataDir',
    'keysDir',
    'logLevel',
    'log',
    'queue',
    'classes',
    'signing',
    'console',
    'retention',
    'witnesses',
    'vault',
  ],
} as const;

export type Unreloaded = keyof typeof READ_AT_START;

const isMapping = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

function changesIn(section: string, configs: readonly Config[]): string[] {
  const [before = {}, after = {}] = configs.map(({ written }) => Reflect.get(written as object, section) ?? undefined);
  if (!isMapping(before) || !isMapping(after)) return isDeepStrictEqual(before, after) ? [] : [section];
  return Object.keys({ ...before, ...after })
    .filter((key) => !isDeepStrictEqual(before[key], after[key]))
    .map((key) => `${section}.${key}`);
}

/** All that the worker takes from routes: what a job may ask for, and a workload's data class. */
function ofRoutes({ routes }: Config): Set<string> {
  return new Set(
    routes.flatMap(({ workload, class: dataClass, capture }) => [
      ...capture.flatMap(({ contain }) => contain.map((action) => `${workload} may ${action}`)),
      ...(workload && dataClass ? [`${workload} is ${dataClass}`] : []),
    ]),
  );
}

/** Names what has changed between two readings of a file, and that a running worker or console has not taken up. */
export function restartWarning(process: Unreloaded, before: Config, after: Config): string | undefined {
  if (!before[process] && !after[process]) return undefined;
  const changed = READ_AT_START[process].flatMap((section) => changesIn(section, [before, after]));
  if (changed.length === 0 && !before[process] !== !after[process]) changed.push(process);
  if (process === 'worker' && after.vault.s3) changed.push(...changesIn('retention', [before, after]));
  if (process === 'worker' && !isDeepStrictEqual(ofRoutes(before), ofRoutes(after)))
    changed.push('the "contain" or "class" of routes');
  return changed.length === 0
    ? undefined
    : `the ${process} keeps its old settings until it is restarted, so these changes are not in force there: ${changed.join(', ')}`;
}
