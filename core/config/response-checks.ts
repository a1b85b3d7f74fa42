// What signals and containment need of the rest of the file. A rule that could not work is refused at the start, not at the attack.
import { suggest } from '../suggest.js';
import type { Callers } from './callers.js';
import type { Refuse, Shape } from './schema.js';
import { sourcesOf } from './signals.js';

type Placed<T> = [path: PropertyKey[], value: T];

/** Each of the worker's endpoints that is configured, by its place in the file. */
export function endpointsOf({ signals, worker }: Pick<Shape, 'signals' | 'worker'>): Placed<Callers>[] {
  const all: Placed<Callers | undefined>[] = [
    [['signals', 'falco'], signals.falco],
    [['signals', 'generic'], signals.generic],
    [['worker', 'holds'], worker?.holds],
    [['worker', 'kubernetes', 'admission'], worker?.kubernetes?.admission],
  ];
  return all.filter((each): each is Placed<Callers> => each[1] !== undefined);
}

export function checkResponse(config: Shape, refuse: Refuse): void {
  const { worker, signals } = config;
  if (!worker) {
    if (sourcesOf(signals).length > 0) refuse(['signals'], 'signals go to the worker. Add "worker: {}".');
    return;
  }
  for (const [path, { clients }] of endpointsOf(config)) {
    if (clients && !worker.tls?.clientCa)
      refuse([...path, 'clients'], 'certificates need an authority to be checked against. Add worker.tls.clientCa.');
  }
  for (const [path, asked] of actionLists(config)) {
    if (asked.includes('webhook') && !worker.webhook)
      refuse(path, '"webhook" needs an address. Add "webhook: { url: …, secretFile: … }" under "worker".');
    if (asked.includes('evict') && !worker.kubernetes)
      refuse(path, '"evict" needs the cluster. Add "kubernetes: {}" under "worker".');
  }
  checkConditions(config, refuse);
}

function actionLists({ routes, signals, workloads, worker }: Shape): Placed<readonly string[]>[] {
  const ofRules = (path: PropertyKey[], rules: readonly { contain: string[] }[]): Placed<string[]>[] =>
    rules.map(({ contain }, index) => [[...path, index, 'contain'], contain]);
  return [
    ...routes.flatMap(({ capture }, index) => ofRules(['routes', index, 'capture'], capture)),
    ...sourcesOf(signals).flatMap(([detector, { rules }]) => ofRules(['signals', detector, 'rules'], rules)),
    ...Object.entries(workloads).map(
      ([name, { contain = [] }]): Placed<string[]> => [['workloads', name, 'contain'], contain],
    ),
    [['worker', 'holds', 'contain'], worker?.holds?.contain ?? []],
  ];
}

/** Conditions that only one source can meet. */
const ONLY = { risk: 'generic', end: 'suricata', killed: 'tetragon' } as const;

function checkConditions({ signals, workloads }: Shape, refuse: Refuse): void {
  for (const [detector, { rules }] of sourcesOf(signals)) {
    for (const [index, { when, contain }] of rules.entries()) {
      const place = ['signals', detector, 'rules', index];
      for (const [key, only] of Object.entries(ONLY)) {
        if (key in when && detector !== only)
          refuse([...place, 'when', key], `only ${only} signals have this, so the rule would never fire. Remove it.`);
      }
      if (detector !== 'generic' && contain.some((action) => action.startsWith('revoke')))
        refuse([...place, 'contain'], `${detector} alerts name no identity to revoke. Remove that action.`);
      for (const name of when.workload ?? []) {
        if (!Object.hasOwn(workloads, name))
          refuse(
            [...place, 'when', 'workload'],
            `"${name}" is not under "workloads". ${suggest(name, Object.keys(workloads))}`,
          );
      }
    }
  }
}
