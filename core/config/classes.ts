import { suggest } from '../suggest.js';
import { type ClassConfig, DEFAULT_CLASS } from './custody.js';

interface Classed {
  readonly class?: string | undefined;
}

interface ClassedRoute extends Classed {
  readonly workload?: string | undefined;
}

/** What a configuration says of data classes. */
export interface Classes {
  readonly classes: Readonly<Record<string, ClassConfig>>;
  readonly workloads: Readonly<Record<string, Classed>>;
  readonly routes: readonly ClassedRoute[];
}

const PLAIN: ClassConfig = { mask: [], retention: {} };

const own = <T>(map: Readonly<Record<string, T>>, key: string | undefined): T | undefined =>
  key !== undefined && Object.hasOwn(map, key) ? map[key] : undefined;

/** Records and jobs name only a class other than the default. */
const named = (name: string | undefined): string | undefined => (name === DEFAULT_CLASS ? undefined : name);

/** Undefined for a class that the configuration does not, or no longer, have. */
export function classNamed({ classes }: Pick<Classes, 'classes'>, name = DEFAULT_CLASS): ClassConfig | undefined {
  return own(classes, name) ?? (name === DEFAULT_CLASS ? PLAIN : undefined);
}

/** The classes that have a key of their own. */
export function keyedClasses({ classes }: Pick<Classes, 'classes'>): string[] {
  return Object.keys(classes).filter(named);
}

/** A route's own class, or else its workload's. */
export function classOfRoute({ workloads }: Classes, route: ClassedRoute | undefined): string | undefined {
  return named(route?.class ?? own(workloads, route?.workload)?.class);
}

/** A workload's own class, or else that of its routes: what passes through it is in its memory. */
export function classOfWorkload({ workloads, routes }: Classes, workload: string | undefined): string | undefined {
  if (workload === undefined) return undefined;
  const ofRoute = routes.find((route) => route.workload === workload && named(route.class));
  return named(own(workloads, workload)?.class ?? ofRoute?.class);
}

export function checkClasses(config: Classes, refuse: (path: PropertyKey[], message: string) => void): void {
  const known = (path: PropertyKey[], name: string | undefined): void => {
    if (name !== undefined && !classNamed(config, name))
      refuse(
        [...path, 'class'],
        `"${name}" is not under "classes". Add it. ${suggest(name, Object.keys(config.classes))}`,
      );
  };
  for (const [name, workload] of Object.entries(config.workloads)) known(['workloads', name], workload.class);
  for (const [index, route] of config.routes.entries()) {
    known(['routes', index], route.class);
    const workload = own(config.workloads, route.workload);
    if (workload && !workload.class && named(route.class) && route.class !== classOfWorkload(config, route.workload)) {
      const cure = `Say which one its memory is kept under, in workloads.${route.workload}.class.`;
      refuse(['routes', index, 'class'], `this workload's routes have different classes. ${cure}`);
    }
  }
}
