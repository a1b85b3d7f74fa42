import { now } from '../core/clock.js';
import type { Notices } from '../queue/notices.js';
import type { Stamp } from '../recorder/encode.js';
import type { Capturer } from './capture/capturer.js';
import { Exchange } from './capture/exchange.js';
import { toDecision } from './decision.js';
import type { HeldWorkloads } from './held.js';
import { type Judgement, judge } from './judge.js';
import type { Metrics } from './metrics.js';
import { heldRefusal, LOG_UNWRITABLE, type Refusal, refusalFor, UNRECORDED } from './refusal.js';
import type { Incoming, Trust } from './request/incoming.js';
import { Roster } from './roster.js';
import type { Ruleset } from './ruleset.js';
import { Standing } from './standing.js';

const MAX_LISTED_CUTS = 100;

/** A decided request. Whoever gets one must call `finish` when the exchange is over; a second call does nothing. */
export interface Passage {
  /** The id of its record. */
  readonly id: string;
  readonly judgement: Judgement;
  readonly ruleset: Ruleset;
  /** Set where the request must not go on. */
  readonly refusal: Refusal | undefined;
  readonly exchange: Exchange | undefined;
  finish(): void;
}

/** A request that has been let through, and the way to end it. */
interface Open {
  readonly judgement: Judgement;
  /** Undefined once it has been used. */
  cut: (() => void) | undefined;
  id: string | undefined;
}

/** The one way in, for every entrance: judge, record, and only then let pass. */
export class Gate {
  #ruleset: Ruleset;
  readonly capturer: Capturer;
  readonly #metrics: Metrics;
  readonly #held: HeldWorkloads;
  readonly #open = new Roster<Open>();
  #standing: Standing;
  #inFlight = 0;
  #onIdle: (() => void)[] = [];

  constructor(ruleset: Ruleset, capturer: Capturer, metrics: Metrics, notices: Notices, held: HeldWorkloads) {
    this.#standing = new Standing(notices);
    this.#held = held;
    this.#ruleset = ruleset;
    this.capturer = capturer;
    this.#metrics = metrics;
  }

  get ruleset(): Ruleset {
    return this.#ruleset;
  }

  get inFlight(): number {
    return this.#inFlight;
  }

  replace(ruleset: Ruleset): void {
    this.#ruleset.release();
    this.#ruleset = ruleset;
  }

  /** Takes up the worker's notices, and ends the streams of whoever they revoke. */
  heed(notices: Notices): void {
    const standing = new Standing(notices);
    const revocations = standing.revokedSince(this.#standing);
    this.#standing = standing;
    if (revocations === 0) return;
    const ended = this.#open
      .list()
      .filter(({ judgement, cut }) => cut && standing.of(judgement.authentication, now()).revoked);
    for (const open of ended) {
      open.cut?.();
      open.cut = undefined;
    }
    const decisions = ended.flatMap(({ id }) => id ?? []).slice(0, MAX_LISTED_CUTS);
    this.capturer.log
      .append({ type: 'revocation.applied', revocations, cut: ended.length, decisions })
      .catch(() => this.capturer.drops.count('revocation records'));
  }

  /** Resolves when no request is under way. */
  idle(): Promise<void> {
    return this.#inFlight === 0 ? Promise.resolve() : new Promise((resolve) => this.#onIdle.push(resolve));
  }

  /** `cut` ends the exchange, should its credentials be revoked while it lasts. */
  async pass(read: (trust: Trust) => Incoming, cut?: () => void): Promise<Passage> {
    const ruleset = this.#ruleset.hold();
    this.#inFlight += 1;
    let exchange: Exchange | undefined;
    let open: Open | undefined;
    let place = 0;
    let finished = false;
    const finish = (): void => {
      if (finished) return;
      finished = true;
      if (open) this.#open.remove(place);
      exchange?.finish();
      ruleset.release();
      if (--this.#inFlight === 0) for (const resolve of this.#onIdle.splice(0)) resolve();
    };
    try {
      const [incoming, standing] = [read(ruleset.trust), this.#standing];
      let judgement = await judge(ruleset, standing, incoming, now());
      // A revocation that came while the policy was being asked found nothing to cut.
      if (standing !== this.#standing && this.#standing.of(judgement.authentication, now()).revoked)
        judgement = await judge(ruleset, this.#standing, incoming, now());
      if (cut && judgement.authentication.identity && (!judgement.denial || judgement.observed)) {
        open = { judgement, cut, id: undefined };
        place = this.#open.add(open);
      }
      const match = this.capturer.match(judgement);
      const decision = toDecision(judgement, ruleset.engine.version.hash, match.fields);
      let stamp: Stamp;
      try {
        stamp = await this.capturer.log.append(decision);
      } catch {
        this.capturer.drops.count('unrecorded requests');
        return { id: UNRECORDED, judgement, ruleset, refusal: LOG_UNWRITABLE, exchange, finish };
      }
      if (open) open.id = stamp.id;
      const { denial, observed, route } = judgement;
      this.#metrics.decided(decision, denial?.kind, (now() - judgement.time) / 1000);
      exchange = new Exchange(this.capturer, ruleset.config, { judgement, match, decision, stamp });
      let refusal = denial && !observed ? refusalFor(judgement, denial, stamp.id) : undefined;
      if (refusal) exchange.responded(refusal.status, refusal.headers);
      else if (!incoming.evaluation && route?.workload !== undefined && this.#held.has(route.workload)) {
        refusal = await this.#awaitRelease(route.workload, stamp.id, ruleset);
        if (refusal) exchange.turnedAway(refusal.status, refusal.headers);
      }
      return { id: stamp.id, judgement, ruleset, refusal, exchange, finish };
    } catch (error) {
      finish();
      throw error;
    }
  }

  async #awaitRelease(workload: string, decision: string, { config }: Ruleset): Promise<Refusal | undefined> {
    const leftMs = await this.#held.outwait(workload, config.gateway?.heldWait ?? 0);
    if (leftMs === undefined) return undefined;
    this.#metrics.upstreamFailures.inc({ cause: 'held' });
    return heldRefusal(decision, leftMs);
  }
}
