import { join } from 'node:path';
import { z } from 'zod';
import type { Config } from '../../core/config/load.js';
import type { NatsConfig } from '../../core/config/nats.js';
import type { BudgetConfig } from '../../core/config/worker.js';
import type { JobHandler, JobReceiver } from '../../queue/job.js';
import { followBoard, Poster, readNotice } from '../../queue/nats/board.js';
import { CLAIM_MS, claimSchema, presentAmong, type WorkerClaim } from '../../queue/nats/claims.js';
import { receiveFromNats } from '../../queue/nats/jobs.js';
import { checkCredential } from '../../queue/nats/joining.js';
import type { Wire } from '../../queue/nats/link.js';
import { fleetFolder, recall, remember } from '../../queue/nats/memory.js';
import { observeLink } from '../../queue/nats/metrics.js';
import { Replica } from '../../queue/nats/replica.js';
import { type Held, type NoticeListener, type Notices, publishNeighbour } from '../../queue/notices.js';
import type { Claim } from '../../recorder/open.js';
import type { Metrics } from '../metrics.js';
import { SharedBudget } from './budget.js';
import { sendLeftLogs } from './left-logs.js';

/** A worker's part in a fleet. */
export class Fleet implements NoticeListener {
  readonly budget: SharedBudget;
  readonly #config: Config;
  readonly #replica: Replica;
  readonly #poster: Poster;
  readonly #claims = new Map<string, WorkerClaim>();
  readonly #memory: string;
  /** How many workers share the budget. */
  #workers: number;
  #timer: NodeJS.Timeout | undefined;

  static async prepare(config: Config, nats: NatsConfig, budget: BudgetConfig, claim: Claim): Promise<Fleet> {
    return new Fleet(config, budget, await Replica.prepare(nats, claim, checkCredential(config, nats, 'worker')));
  }

  private constructor(config: Config, budget: BudgetConfig, replica: Replica) {
    this.#config = config;
    this.#replica = replica;
    this.#memory = join(fleetFolder(config.dataDir, replica.claim.writer), 'workers.json');
    this.#workers = recall(this.#memory, z.number().int().min(1)) ?? 1;
    replica.link.vet = (wire) => this.#requireOwnName(wire);
    this.#poster = new Poster(replica.link);
    this.budget = new SharedBudget(replica.link, budget, () => this.#workers);
  }

  sendLog(log: { readonly size: number }): void {
    this.#replica.start(log);
  }

  /** Tells the gateways of its workloads, takes their jobs, and looks after the logs that they leave on this node. */
  serve(handler: JobHandler): JobReceiver {
    const { link, claim } = this.#replica;
    const restate = (): void => {
      const workloads = Object.keys(this.#config.workloads);
      this.#claim(false);
      this.#count();
      try {
        publishNeighbour(claim.dataDir, { worker: claim.writer, workloads });
      } catch (error) {
        link.complain('gateways on this host are not told of this worker, so their jobs go through NATS', error);
      }
    };
    let isCaughtUp = false;
    void followBoard(link, link.names.notice('workloads'), claimSchema, ({ writer, value, at }) => {
      const isNew = !this.#claims.has(writer);
      this.#claims.set(writer, { ...value, workloads: [], at });
      if (isNew && isCaughtUp) this.#count();
    }).then(() => {
      isCaughtUp = true;
      this.#count();
    });
    restate();
    this.#timer = setInterval(restate, CLAIM_MS).unref();
    sendLeftLogs(this.#replica);
    return receiveFromNats(link, claim.writer, handler, this.#config.queue.maxBytes);
  }

  identities(notices: Notices): void {
    this.#post('identities', notices);
  }

  held(held: Held): void {
    this.#post('held', held);
  }

  observe(metrics: Metrics): void {
    metrics.gauge('budget_shared', "1 while the fleet's budget is within reach.", () => Number(this.budget.isShared));
    metrics.gauge('budget_workers', 'The workers that it is divided among when it is not.', () => this.#workers);
    observeLink(metrics.registry, this.#replica.link, { records: () => this.#replica.backlog });
  }

  /** Call it once the log is closed. */
  async close(): Promise<void> {
    clearInterval(this.#timer);
    if (this.#timer) this.#claim(true);
    const [isPosted] = await Promise.all([this.#poster.flush(), this.budget.settle().catch(() => {})]);
    if (!isPosted)
      this.#replica.claim.logger.error(
        "NATS has not taken this worker's notices. Other hosts get them at its next start",
      );
    await this.#replica.close();
  }

  #claim(stopped: boolean): void {
    const origin = this.#replica.claim.signer.verifier.name;
    this.#post('workloads', { origin, workloads: Object.keys(this.#config.workloads), stopped });
  }

  /** A second worker of one name would take the first one's jobs, and its notices would undo the first one's revocations. */
  async #requireOwnName(wire: Wire): Promise<void> {
    const { link, claim } = this.#replica;
    const subject = link.names.notice('workloads', claim.writer);
    const known = await readNotice(link, subject, claimSchema, wire).catch(() => undefined);
    if (known && known.origin !== claim.signer.verifier.name)
      throw new Error(`the name ${claim.writer} belongs to another key. Give this worker a "replica" of its own`);
  }

  #post(kind: 'identities' | 'held' | 'workloads', value: unknown): void {
    const { link, claim } = this.#replica;
    this.#poster.uphold(link.names.notice(kind, claim.writer), value);
  }

  /** While NATS is down all the others seem to have gone, and the share must not grow for that. */
  #count(): void {
    if (!this.#replica.link.wire || this.#claims.size === 0) return;
    const workers = new Set([...presentAmong(this.#claims), this.#replica.claim.writer]).size;
    if (workers !== this.#workers) remember(this.#memory, workers);
    this.#workers = workers;
  }
}
