import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { WorkloadOf } from '../../core/config/worker.js';
import { unlessMissing } from '../../core/errors.js';
import type { Pod } from '../../recorder/entries/signals.js';
import type { Cgroup } from '../../recorder/entries/worker.js';
import { cgroupAt, pidsIn } from '../host/cgroups.js';
import { isRunning, withDescendants } from '../host/processes.js';
import { absent, type Found, failed, isGenerated, refuse } from './target.js';

/** What runc keeps of a container. Reading the file takes microseconds, where `runc state` takes tens of milliseconds. */
export interface RuncState {
  readonly id: string;
  readonly init_process_pid: number;
  readonly init_process_start: number;
  readonly cgroup_paths?: Record<string, string>;
  readonly config: { readonly labels?: string[] };
}

export function readState(root: string, id: string): RuncState | undefined {
  return unlessMissing(() => JSON.parse(readFileSync(join(root, id, 'state.json'), 'utf8')));
}

export function listStates(root: string, wanted: (id: string) => boolean = () => true): RuncState[] {
  const entries = unlessMissing(() => readdirSync(root, { withFileTypes: true })) ?? [];
  return entries.flatMap((entry) => (entry.isDirectory() && wanted(entry.name) && readState(root, entry.name)) || []);
}

export function isUp(state: RuncState): boolean {
  return isRunning({ pid: state.init_process_pid, start: Number(state.init_process_start) });
}

/** The bundle's path and the annotations of its `config.json`. */
export function labelOf({ config }: RuncState, name: string): string | undefined {
  return config.labels?.find((label) => label.startsWith(`${name}=`))?.slice(name.length + 1);
}

export function criLabel(state: RuncState, name: string): string | undefined {
  return labelOf(state, `io.kubernetes.cri.${name}`);
}

export function podOf(state: RuncState): Pod | undefined {
  const [namespace, name, uid] = ['namespace', 'name', 'uid'].map((key) => criLabel(state, `sandbox-${key}`));
  return namespace && name ? { namespace, name, uid } : undefined;
}

/** By its id, or by the start of a generated one. A chosen id is never a prefix: `shop` must not come to mean `shop-db`. */
export function findState(root: string, given: string): RuncState {
  const exact = readState(root, given);
  const matches = exact ? [exact] : listStates(root, (id) => isGenerated(id) && id.startsWith(given));
  if (matches.length > 1)
    throw refuse(`"${given}" is the start of ${matches.length} container ids in ${root}: give more of it`);
  if (matches[0]) return matches[0];
  // A folder that is not there may only be unmounted or mistyped, so it proves nothing.
  throw (existsSync(root) ? absent : failed)(
    `there is no container "${given}" in ${root}: check "container" and "root"`,
  );
}

/** runc lets several containers be given one cgroup. Only a process from outside the tree makes it worth looking. */
function isShared(root: string, { id, init_process_pid: pid }: RuncState, cgroup: Cgroup): boolean {
  const inside = new Set(pidsIn(cgroup));
  if (withDescendants([pid]).length >= inside.size) return false;
  return listStates(root, (other) => other !== id).some((other) => isUp(other) && inside.has(other.init_process_pid));
}

export function foundIn(root: string, state: RuncState): Found {
  const { id, init_process_pid: pid, cgroup_paths: paths = {} } = state;
  const cgroups = [paths.freezer, paths['']]
    .flatMap((path) => (path && cgroupAt(path)) || [])
    .filter((cgroup) => pidsIn(cgroup).includes(pid));
  const own = cgroups.filter((cgroup) => !isShared(root, state, cgroup));
  return {
    id,
    pid,
    start: Number(state.init_process_start),
    cgroups: own,
    container: { name: id, runcRoot: root, bundle: labelOf(state, 'bundle'), pod: podOf(state) },
  };
}

export function findRunc({ root, container }: WorkloadOf<'runc'>): Found {
  return foundIn(root, findState(root, container));
}
