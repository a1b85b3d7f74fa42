import { now, parseTime } from '../../core/clock.js';
import { sha256 } from '../../core/ids.js';
import { type Job, Postponed } from '../../queue/job.js';
import { hasGone, presentAmong, type WorkerClaim } from '../../queue/nats/claims.js';
import type { Wire } from '../../queue/nats/link.js';
import type { Neighbour } from '../../queue/notices.js';

/** After a long outage every worker seems to have gone, until it has connected again. */
const RETURN_MS = 5000;

export const ambiguity = (workers: readonly string[]): string =>
  `${workers.slice(0, 3).join(' and ')} each name this workload. Set queue.nats.worker to the one behind this gateway`;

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
    if (this.#fixed && this.claims.has(this.#fixed)) return [this.#fixed];
    if (this.#read?.nats !== nats) throw new Error("the fleet's workers are not known yet");
    if (this.#fixed)
      throw new Error(`${this.#fixed} has never joined. In queue.nats.worker, give a worker's "replica"`);
    if (this.claims.size === 0) throw new Error('no worker has joined the fleet');
    const created = parseTime(job.created);
    const canWait = now() < created + jobTtl;
    const naming = [...this.claims].filter(
      ([, { workloads }]) => workload !== undefined && workloads.includes(workload),
    );
    if (workload !== undefined && naming.length === 0 && canWait)
      throw new Postponed(`no worker names the workload "${workload}". Add it to one, under "workloads"`);

    // Only a worker that had gone before the request cannot be the one behind it.
    const hasReturned = performance.now() - this.#read.at >= RETURN_MS;
    const possible = naming.filter(([, claim]) => !(hasReturned && claim.at < created && hasGone(claim)));
    const names = possible.map(([worker]) => worker).sort();
    const isTied = job.kind === 'capture' || job.follows !== undefined;
    if (names.length === 1) return names;
    if (names.length > 1 && isTied) {
      if (canWait && possible.filter(([, { at }]) => at >= created).length < 2)
        throw new Postponed(`a job for "${workload}" waits, since ${ambiguity(names)}`);
      if (job.kind === 'capture') return names;
    }
    const any = presentAmong(naming.length > 0 ? naming : this.claims);
    // A request's evidence goes where its capture job went.
    const lot = Number.parseInt(sha256((job.kind === 'evidence' && job.follows) || job.id).slice(0, 8), 16);
    return [any[lot % any.length] as string];
  }
}
