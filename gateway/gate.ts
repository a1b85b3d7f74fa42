import { now } from '../core/clock.js';
import type { Stamp } from '../recorder/encode.js';
import type { Capturer } from './capture/capturer.js';
import { Exchange } from './capture/exchange.js';
import { toDecision } from './decision.js';
import { type Judgement, judge } from './judge.js';
import type { Metrics } from './metrics.js';
import { LOG_UNWRITABLE, type Refusal, refusalFor, UNRECORDED } from './refusal.js';
import type { Incoming, Trust } from './request/incoming.js';
import type { Ruleset } from './ruleset.js';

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

/** The one way in, for every entrance: judge, record, and only then let pass. */
export class Gate {
  #ruleset: Ruleset;
  readonly #capturer: Capturer;
  readonly #metrics: Metrics;
  #inFlight = 0;
  #onIdle: (() => void)[] = [];

  constructor(ruleset: Ruleset, capturer: Capturer, metrics: Metrics) {
    this.#ruleset = ruleset;
    this.#capturer = capturer;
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

  /** Resolves when no request is under way. */
  idle(): Promise<void> {
    return this.#inFlight === 0 ? Promise.resolve() : new Promise((resolve) => this.#onIdle.push(resolve));
  }

  async pass(read: (trust: Trust) => Incoming): Promise<Passage> {
    const ruleset = this.#ruleset.hold();
    this.#inFlight += 1;
    let exchange: Exchange | undefined;
    let finished = false;
    const finish = (): void => {
      if (finished) return;
      finished = true;
      exchange?.finish();
      ruleset.release();
      if (--this.#inFlight === 0) for (const resolve of this.#onIdle.splice(0)) resolve();
    };
    try {
      const judgement = await judge(ruleset, read(ruleset.trust), now());
      const match = this.#capturer.match(judgement);
      const decision = toDecision(judgement, ruleset.engine.version.hash, match.fields);
      let stamp: Stamp;
      try {
        stamp = await this.#capturer.log.append(decision);
      } catch {
        this.#capturer.drops.count('unrecorded requests');
        return { id: UNRECORDED, judgement, ruleset, refusal: LOG_UNWRITABLE, exchange, finish };
      }
      const { denial, observed } = judgement;
      this.#metrics.decisions.inc({ verdict: decision.verdict, reason: denial?.kind ?? '', tier: decision.tier });
      this.#metrics.decisionSeconds.observe((now() - judgement.time) / 1000);
      exchange = new Exchange(this.#capturer, ruleset.config, { judgement, match, decision, stamp });
      const refusal = denial && !observed ? refusalFor(judgement, denial, stamp.id) : undefined;
      if (refusal) exchange.responded(refusal.status, refusal.headers);
      return { id: stamp.id, judgement, ruleset, refusal, exchange, finish };
    } catch (error) {
      finish();
      throw error;
    }
  }
}
