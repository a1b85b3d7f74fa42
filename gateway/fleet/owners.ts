import { sha256 } from '../../core/ids.js';
import type { Job } from '../../queue/job.js';
import { presentAmong, type WorkerClaim } from '../../queue/nats/claims.js';
import type { Neighbour } from '../../queue/notices.js';

/** Which worker gets a job. */
export class Owners {
  readonly claims = new Map<string, WorkerClaim>();
  /** The worker that the configuration names for all of them. */
  readonly #fixed: string | undefined;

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

  /**
   * Any worker can keep evidence, revoke an identity, or record that a workload is not its own. But where several
   * name a workload, a guess could kill the wrong instance, so they are all given. Empty while none is known.
   */
  pick(job: Job): string[] {
    const owners = job.workload === undefined && !this.#fixed ? [] : this.of(job.workload ?? '');
    if (owners.length === 1 || (owners.length > 1 && job.kind === 'capture')) return owners;
    const any = owners.length > 0 ? owners : presentAmong(this.claims);
    // A request's evidence goes where its capture job went.
    const lot = Number.parseInt(sha256((job.kind === 'evidence' && job.follows) || job.id).slice(0, 8), 16);
    return any.slice(lot % any.length).slice(0, 1);
  }
}
