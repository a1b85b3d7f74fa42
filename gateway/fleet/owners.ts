import { now, parseTime } from '../../core/clock.js';
import { sha256 } from '../../core/ids.js';
import { type Job, Postponed } from '../../queue/job.js';
import { presentAmong, type WorkerClaim } from '../../queue/nats/claims.js';
import type { Wire } from '../../queue/nats/link.js';
import type { Neighbour } from '../../queue/notices.js';

/** After a long outage every worker seems to have gone, until it has connected again. */
const RETURN_MS = 5000;

/** Which worker gets a job. */
export class Owners {
  readonly claims = new Map<string, WorkerClaim>();
  /** The worker that the configuration names for all of them. */
  readonly #fixed: string | undefined;

  #read: { nats: Wire['nats']; at: number } | undefined;

  constructor(fixed: string | undefined) {
    this.#fixed = fixed;
  }

  /** Whether the worker that shares this data folder should get it. */
  isFor({ worker, workloads }: Neighbour, { workload }: Job): boolean {
    return this.#fixed ? worker === this.#fixed : workload === undefined || workloads.includes(workload);
  }

  /** The workers that name this workload. */
  of(workload: string): string[] {
    if (this.#fixed) return [this.#fixed];
    return presentAmong([...this.claims].filter(([, { workloads }]) => workloads.includes(workload)));
  }

  /** Call when the stream's claims have all been read. */
  current({ nats }: Wire): void {
    if (this.#read?.nats !== nats) this.#read = { nats, at: performance.now() };
  }

  /**
   * Any worker can keep evidence, revoke an identity, or record that a job has expired. But where several name a
   * workload, a guess could kill the wrong instance, so they are all given. It throws where the answer may yet change.
   */
  pick(job: Job, { nats }: Wire, jobTtl: number): string[] {
    const { workload } = job;
    if (this.#fixed) return [this.#fixed];
    if (this.#read?.nats !== nats || this.claims.size === 0) throw new Error('no worker of the fleet is known yet');
    const owners = workload === undefined ? [] : this.of(workload);
    if (workload !== undefined && owners.length === 0 && now() < parseTime(job.created) + jobTtl)
      throw new Postponed(`no worker names the workload "${workload}". Add it to one, under "workloads"`);
    const everClaimed = [...this.claims.values()].filter(({ workloads }) => workloads.includes(workload ?? ''));
    if (everClaimed.length > owners.length && performance.now() - this.#read.at < RETURN_MS)
      throw new Postponed(`another worker that has named "${workload}" may be about to return`);
    if (owners.length === 1 || (owners.length > 1 && job.kind === 'capture')) return owners;
    const any = owners.length > 0 ? owners : presentAmong(this.claims);
    // A request's evidence goes where its capture job went.
    const lot = Number.parseInt(sha256((job.kind === 'evidence' && job.follows) || job.id).slice(0, 8), 16);
    return [any[lot % any.length] as string];
  }
}
