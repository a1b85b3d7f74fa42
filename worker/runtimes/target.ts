import { CustosError, messageOf } from '../../core/errors.js';
import type { Cgroup, Container, Target } from '../../recorder/entries/worker.js';
import { cgroupsOf, mayFreeze, pidsIn } from '../host/cgroups.js';
import { isPaused } from '../host/hold.js';
import { bootId, isLive, readStat, withDescendants } from '../host/processes.js';

/** What a runtime finds for a workload. */
export interface Found {
  readonly id: string;
  readonly pid: number;
  /** The start time that the runtime knows for that pid, if it knows one. */
  readonly start?: number | undefined;
  /** Cgroups that the runtime or the configuration says are the workload's. */
  readonly cgroups?: readonly Cgroup[] | undefined;
  readonly container?: Container | undefined;
}

/** An id that an engine made up, rather than one that a person chose. */
export function isGenerated(id: string): boolean {
  return /^[0-9a-f]{32,}$/.test(id);
}

/** A container's name or id, without what `docker inspect` and a pod's status put before it. */
export function bareName(given: string): string {
  return given.trim().replace(/^(\/|[a-z-]+:\/\/)(?=.)/, '');
}

/** Why a look-up gave no target. Only `absent` means that nothing runs: `failed` could not tell, and `refused` may not touch it. */
export interface Miss {
  readonly kind: 'absent' | 'failed' | 'refused';
  readonly reason: string;
}

class NoTarget extends CustosError {
  readonly kind: Miss['kind'];

  constructor(kind: Miss['kind'], message: string) {
    super('TARGET_REFUSED', message);
    this.kind = kind;
  }
}

export const absent = (message: string): CustosError => new NoTarget('absent', message);
export const failed = (message: string): CustosError => new NoTarget('failed', message);
export const refuse = (message: string): CustosError => new NoTarget('refused', message);

export function missOf(error: unknown): Miss {
  return { kind: error instanceof NoTarget ? error.kind : 'failed', reason: messageOf(error) };
}

/** Pid 1, Custos's own processes and all above them. */
function protectedPids(own: readonly number[]): Set<number> {
  const pids = new Set([0, 1]);
  for (let pid of [process.pid, ...own]) for (; !pids.has(pid); pid = readStat(pid)?.parent ?? 0) pids.add(pid);
  return pids;
}

/** Turns what a runtime found into a target that is safe to freeze and to kill. `own` are the pids of Custos. */
export function toTarget(runtime: string, found: Found, own: readonly number[]): Target {
  const { id, pid, container } = found;
  const stat = readStat(pid);
  if (!isLive(stat) || (found.start !== undefined && found.start !== stat.start)) throw absent(`${id} is not running`);
  const off = protectedPids(own);
  if (off.has(pid) || stat.kernel)
    throw refuse(`process ${pid} is the host's, or Custos itself or a parent of it, and is never held`);
  if (found.cgroups?.some((cgroup) => pidsIn(cgroup).some((member) => off.has(member)))) {
    throw refuse(`the cgroup of ${id} holds pid 1 or Custos itself, and is never frozen`);
  }
  const cgroup = (found.cgroups?.length ? found.cgroups : exclusiveCgroups(pid)).find(mayFreeze);
  const main = { pid, start: stat.start };
  return {
    runtime,
    id,
    boot: bootId(),
    main,
    cgroup,
    paused: isPaused({ cgroup, main }) || undefined,
    container,
  };
}

/** A cgroup serves only if it holds the whole process tree and nothing else. */
function exclusiveCgroups(pid: number): Cgroup[] {
  const cgroups = cgroupsOf(pid);
  if (cgroups.length === 0) return [];
  const tree = new Set(withDescendants([pid]));
  return cgroups.filter((cgroup) => {
    const inside = new Set(pidsIn(cgroup));
    // An orphan in its session is its own. One that has gone since, or that was born since, proves nothing about strangers.
    const isOurs = (member: number): boolean =>
      tree.has(member) || readStat(member)?.session === pid || tree.has(readStat(member)?.parent ?? (member ? pid : 0));
    return [...inside].every(isOurs) && [...tree].every((member) => inside.has(member) || !isLive(readStat(member)));
  });
}
