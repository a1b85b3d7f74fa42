import { setTimeout as delay } from 'node:timers/promises';
import { now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import { type Held, type NoticeListener, type Notices, publishHeld, publishNotices } from '../../queue/notices.js';
import type { Target } from '../../recorder/entries/worker.js';
import { isPartlyHeld } from '../host/hold.js';
import { instanceKey } from '../host/processes.js';
import type { Inventory } from '../inventory.js';
import { confinements, lookAround } from './confinement.js';
import type { Ledger } from './ledger.js';

/** Changes in between go out together. */
const PUBLISH_GAP_MS = 50;
/** A pause or an isolation is announced for this long at a time, so that it lapses if the worker dies. */
const LASTING_MS = 5000;

/** Tells the gateways who is revoked, whose risk is raised, and which workloads cannot answer. */
export class NoticeBoard {
  readonly #dataDir: string;
  readonly #ledger: Ledger;
  readonly #inventory: Inventory;
  readonly #logger: Logger;
  readonly #fleet: NoticeListener | undefined;
  readonly #holds = new Set<{ workload: string; target: Target; until: number }>();
  #shown: string | undefined;
  #posted: string | undefined;
  #stale = true;
  #writing: Promise<unknown> = Promise.resolve();
  #next: Promise<void> | undefined;

  constructor(
    dataDir: string,
    ledger: Ledger,
    inventory: Inventory,
    logger: Logger,
    fleet: NoticeListener | undefined,
  ) {
    this.#fleet = fleet;
    this.#dataDir = dataDir;
    this.#ledger = ledger;
    this.#inventory = inventory;
    this.#logger = logger;
    ledger.listen(({ type }) => {
      if (type === 'revoked' || type === 'revocation.lifted' || type === 'risk.set') this.publish().catch(() => {});
      if (type === 'action.done' || type === 'action.failed' || type === 'resumed') this.#showHeld();
    });
  }

  /** Resolves once all that has been recorded about identities is where the gateways read it. */
  publish(): Promise<void> {
    this.#stale = true;
    if (!this.#next) {
      this.#next = this.#writing.then(() => this.#write());
      this.#writing = this.#next.catch(() => {}).then(() => delay(PUBLISH_GAP_MS));
    }
    return this.#next;
  }

  /** Announces a hold until `released`. */
  announce(workload: string, target: Target, windowMs: number, released: Promise<void>): void {
    const hold = { workload, target, until: now() + windowMs };
    this.#holds.add(hold);
    // Not now: the freeze comes first.
    setImmediate(() => this.#showHeld());
    void released.then(() => this.#holds.delete(hold) && this.#showHeld());
  }

  /** Renews what lasts, and tries again what could not be written. */
  async renew(): Promise<void> {
    if (this.#stale) await this.publish().catch(() => {});
    const held = [...this.#holds].map(({ workload }) => workload);
    await lookAround(this.#ledger.restraints, this.#inventory, held);
    this.#showHeld();
  }

  async close(): Promise<void> {
    await this.#writing;
  }

  async #write(): Promise<void> {
    const { restraints } = this.#ledger;
    this.#next = undefined;
    this.#stale = false;
    restraints.prune(now());
    const notices: Notices = {
      revoked: Object.fromEntries([...restraints.revoked].map(([key, { expires }]) => [key, expires])),
      risks: Object.fromEntries([...restraints.risks].map(([key, { risk = 0, expires }]) => [key, [risk, expires]])),
    };
    this.#fleet?.identities(notices);
    try {
      await publishNotices(this.#dataDir, notices);
    } catch (error) {
      this.#stale = true;
      if (restraints.revoked.size + restraints.risks.size > 0)
        this.#logger.error(`the gateways cannot be told of revocations and risk: ${messageOf(error)}`);
      throw error;
    }
  }

  /** A workload is announced only when none of its instances can answer. */
  #showHeld(): void {
    const confined = confinements(this.#ledger.restraints, this.#inventory).filter(
      ({ kind, by }) => kind === 'isolated' || isPartlyHeld(by.target),
    );
    const all = [
      ...[...this.#holds].map(({ target, ...hold }) => ({ ...hold, instance: target, lasting: false })),
      ...confined.map(({ workload, instance }) => ({ workload, instance, until: now() + LASTING_MS, lasting: true })),
    ];
    const stopped = new Set(all.map(({ instance }) => instanceKey(instance)));
    const held: Held = {};
    for (const { workload, until, lasting } of all) {
      const others = this.#inventory.known((each) => each.name === workload && !stopped.has(instanceKey(each)));
      if (others.length === 0) held[workload] = { until, lasting };
    }
    const text = JSON.stringify(held);
    if (text !== this.#posted) this.#fleet?.held(held);
    this.#posted = text;
    try {
      if (text !== this.#shown) publishHeld(this.#dataDir, held);
      this.#shown = text;
    } catch {
      // On a full disk, requests go to the frozen workload and wait there.
    }
  }
}
