import { join } from 'node:path';
import type { Registry } from 'prom-client';
import { now, within } from '../../core/clock.js';
import type { Config } from '../../core/config/load.js';
import type { NatsConfig } from '../../core/config/nats.js';
import { writerOf } from '../../core/config/writers.js';
import { messageOf } from '../../core/errors.js';
import { packVersion } from '../../engines/archive.js';
import { type Job, type JobSender, Postponed } from '../../queue/job.js';
import { followBoard } from '../../queue/nats/board.js';
import { claimSchema } from '../../queue/nats/claims.js';
import { isRefusedAsFull, publishJob } from '../../queue/nats/jobs.js';
import { checkCredential } from '../../queue/nats/joining.js';
import { fleetFolder } from '../../queue/nats/memory.js';
import { observeLink } from '../../queue/nats/metrics.js';
import { LAST_SEND_MS, Replica } from '../../queue/nats/replica.js';
import {
  type Held,
  heldSchema,
  type NoticeListener,
  type Notices,
  noticesSchema,
  readNeighbour,
} from '../../queue/notices.js';
import { LANES, spoolFolder, waitingIn } from '../../queue/spool-files.js';
import { receiveFromSpool, type SpoolReceiver } from '../../queue/spool-receiver.js';
import { SpoolSender } from '../../queue/spool-sender.js';
import type { Drops } from '../../recorder/drops.js';
import type { Claim } from '../../recorder/open.js';
import { FleetNotices } from './notices.js';
import { ambiguity, Owners } from './owners.js';

/** How long a start waits for the revocations that stand, before it goes by those that it last heard. */
export const FIRST_NOTICES_MS = 2000;
/** Changes in between are taken up together. */
const MERGE_GAP_MS = 50;
/** A higher risk that runs out may leave another worker's lower one. */
const REMERGE_MS = 1000;

export interface Joining {
  readonly log: { readonly size: number };
  /** The spool that a worker in the same data folder reads, and the notices that it left. */
  readonly spool: JobSender;
  readonly notices: Notices;
  readonly listener: NoticeListener;
  readonly drops: Drops;
  readonly registry: Registry;
}

/** A gateway's part in a fleet. Every job is first a file, so no request ever waits for NATS, and none is lost with it. */
export class Fleet implements JobSender, NoticeListener {
  /** What the gateway's user must own. */
  readonly folders: readonly string[];
  readonly #config: Config;
  readonly #replica: Replica;
  readonly #folder: string;
  readonly #fixed: string | undefined;
  readonly #owners: Owners;
  readonly #held = new Map<string, Held>();
  #joined: (Joining & { all: FleetNotices; outgoing: SpoolSender }) | undefined;
  #relaying: SpoolReceiver | undefined;
  #remerging: NodeJS.Timeout | undefined;
  #merging: NodeJS.Timeout | undefined;

  static async prepare(config: Config, nats: NatsConfig, claim: Claim): Promise<Fleet> {
    return new Fleet(
      config,
      await Replica.prepare(nats, claim, checkCredential(config, nats, 'gateway'), (hash) =>
        packVersion(config.dataDir, hash),
      ),
    );
  }

  private constructor(config: Config, replica: Replica) {
    const { worker } = replica.link.config;
    this.#config = config;
    this.#replica = replica;
    this.#fixed = worker && writerOf({ replica: worker }, 'worker');
    this.#owners = new Owners(this.#fixed);
    this.#folder = fleetFolder(config.dataDir, replica.claim.writer);
    this.folders = [this.#folder, ...LANES.map((lane) => spoolFolder(this.#folder, lane))];
  }

  async join(joining: Joining): Promise<void> {
    const [{ link, claim }, folder] = [this.#replica, this.#folder];
    const { names } = link;
    const all = new FleetNotices(join(folder, 'identities.json'), joining.notices);
    const outgoing = new SpoolSender(folder, this.#config.queue.maxBytes);
    const reject = async (): Promise<void> => joining.drops.count('damaged jobs');
    this.#joined = { ...joining, all, outgoing };
    this.#replica.start(joining.log);
    observeLink(joining.registry, link, { jobs: () => waitingIn(folder), records: () => this.#replica.backlog });
    const caughtUp = Promise.all([
      followBoard(link, names.notice('identities'), noticesSchema, ({ writer, value }) => {
        if (all.set(value, writer)) this.#mergeSoon();
      }),
      followBoard(link, names.notice('held', this.#fixed), heldSchema, ({ writer, value }) => this.held(value, writer)),
      followBoard(
        link,
        names.notice('workloads', this.#fixed),
        claimSchema,
        ({ writer, value, at }) => {
          this.#owners.claims.set(writer, { ...value, at });
        },
        (wire) => this.#owners.current(wire),
      ),
    ]);
    if (!(await within(FIRST_NOTICES_MS, caughtUp)))
      claim.logger.warn('until NATS answers, only the revocations that this gateway has heard before are in force');
    this.#merge();
    this.#relaying = receiveFromSpool(folder, { handle: (job) => this.#relay(job), reject }, claim.logger);
    this.#remerging = setInterval(() => all.overlaps && this.#merge(), REMERGE_MS).unref();
  }

  send(job: Job): Promise<void> {
    const { spool, outgoing } = this.#joined as Joining & { outgoing: SpoolSender };
    const neighbour = readNeighbour(this.#config.dataDir);
    return (neighbour && this.#owners.isFor(neighbour, job) ? spool : outgoing).send(job);
  }

  identities(notices: Notices): void {
    if (this.#joined?.all.set(notices)) this.#merge();
  }

  /** A worker is believed only about the workloads that are its own. */
  held(held: Held, worker = ''): void {
    if (worker === readNeighbour(this.#config.dataDir)?.worker) return;
    if (Object.keys(held).length === 0) this.#held.delete(worker);
    else this.#held.set(worker, held);
    const theirs = [...this.#held].flatMap(([from, workloads]) =>
      Object.entries(workloads).filter(
        ([name, { until }]) => until > now() && (from === '' || this.#owners.of(name).join() === from),
      ),
    );
    this.#joined?.listener.held(Object.fromEntries(theirs));
  }

  /** Hands over the jobs that wait, as far as that is quick. */
  async finishJobs(): Promise<void> {
    const relay = this.#relaying;
    if (relay && this.#replica.link.wire) await within(LAST_SEND_MS, relay.drain());
    await relay?.close();
    this.#joined?.outgoing.close();
  }

  /** Call it once the log is closed. */
  async close(): Promise<void> {
    await this.#replica.close();
    for (const timer of [this.#remerging, this.#merging]) clearTimeout(timer);
    this.#joined?.all.save();
  }

  async #relay(job: Job): Promise<void> {
    const { link } = this.#replica;
    const [owner, ...others] = this.#owners.pick(job, link.require(), this.#config.queue.jobTtl) as [
      string,
      ...string[],
    ];
    if (others.length === 0) {
      return publishJob(link, owner, job).catch((error: unknown) => {
        throw isRefusedAsFull(error)
          ? new Postponed(`NATS has no room for the jobs of ${owner}: ${messageOf(error)}`)
          : error;
      });
    }
    this.#joined?.drops.count('capture jobs');
    link.complain(`a job for "${job.workload}" is dropped`, ambiguity([owner, ...others]));
  }

  #mergeSoon(): void {
    this.#merging ??= setTimeout(() => {
      this.#merging = undefined;
      this.#merge();
      this.#joined?.all.save();
    }, MERGE_GAP_MS);
  }

  #merge(): void {
    const { listener, all } = this.#joined ?? {};
    if (all) listener?.identities(all.merged(readNeighbour(this.#config.dataDir)?.worker));
  }
}
