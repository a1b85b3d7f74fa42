import { type KV, Kvm } from '@nats-io/kv';
import { z } from 'zod';
import { now, within } from '../../core/clock.js';
import type { BudgetConfig } from '../../core/config/worker.js';
import { takingTurns } from '../../core/turns.js';
import { type Link, pause, RETRY_MS } from '../../queue/nats/link.js';
import { replicasFor } from '../../queue/nats/streams.js';
import type { BudgetState } from '../../recorder/entries/worker.js';
import { type Claim, chargeBytes, chargeCapture, FULL_BUDGET, type Refusal, refusalOf } from '../admission/budget.js';

/** The attacker runs meanwhile. A store that takes longer counts as out of reach. */
export const ASK_MS = 100;
const KEY = 'budget';
const MAX_OWED = 1000;
const WRONG_REVISION = [10071, 10164];

const bucket = z.object({ tokens: z.number(), at: z.number() });
const stateSchema = z.object({
  captures: bucket.optional(),
  bytes: bucket.optional(),
  identities: z.record(z.string(), bucket),
});

type Charge = (state: BudgetState) => BudgetState;

/** One of `workers` equal parts. Each keeps a whole capture, or a large fleet would capture nothing while NATS is down. */
export function shareOfBudget(whole: BudgetConfig, workers: number): BudgetConfig {
  const part = (amount: number): number => Math.ceil(amount / workers);
  return { ...whole, rate: whole.rate / workers, burst: part(whole.burst), bytesPerDay: part(whole.bytesPerDay) };
}

/** The fleet's one budget, changed by compare-and-set. What is admitted without it is charged to it afterwards. */
export class SharedBudget {
  readonly #config: BudgetConfig;
  readonly #workers: () => number;
  readonly #inTurn = takingTurns();
  #store: KV | undefined;
  /** As last read or written. Others can only have made it smaller since. */
  #known = { state: FULL_BUDGET, revision: 0 };
  #share = FULL_BUDGET;
  readonly #owed: Charge[] = [];
  readonly #unsettled = new Set<Charge>();
  readonly #askMs: number;

  constructor(link: Link, config: BudgetConfig, workers: () => number, askMs = ASK_MS) {
    this.#askMs = askMs;
    this.#config = config;
    this.#workers = workers;
    link.keep('the shared budget is out of reach, so this worker keeps to its share', async (wire) => {
      const store = await new Kvm(wire.js).create(link.names.bucket, {
        history: 1,
        replicas: replicasFor(link, wire),
        allow_direct: false,
      });
      await this.#inTurn(() => this.#read(store));
      try {
        for (this.#store = store; !wire.signal.aborted; await pause(RETRY_MS, wire.signal)) await this.settle();
      } finally {
        this.#store = undefined;
      }
    });
  }

  get isShared(): boolean {
    return this.#store !== undefined;
  }

  /** Charges a capture, or says why not. */
  async admit(claim: Claim): Promise<Refusal | undefined> {
    const [config, store] = [this.#config, this.#store];
    const charge: Charge = (state) =>
      chargeCapture(state, config, claim.identity, Math.max(claim.time, state.captures?.at ?? 0));
    let isLate = false;
    let outcome: Promise<{ refusal: Refusal | undefined } | undefined> = Promise.resolve(undefined);
    if (store) {
      const decide = (state: BudgetState): Refusal | 'late' | undefined =>
        isLate ? 'late' : refusalOf(this.#afterDebts(state), config, claim);
      outcome = this.#inTurn(() => this.#change(store, charge, decide)).then(
        (refusal) => (refusal === 'late' ? undefined : { refusal }),
        () => undefined,
      );
      const answer = await within(this.#askMs, outcome);
      if (answer) return answer.refusal;
    }
    isLate = true;
    const share = shareOfBudget(config, this.#workers());
    const refusal =
      refusalOf(this.#afterDebts(this.#known.state), config, claim) ?? refusalOf(this.#share, share, claim);
    if (refusal) return refusal;
    this.#share = chargeCapture(this.#share, share, claim.identity, claim.time);
    // The store may yet take the charge that it was too slow with.
    this.#unsettled.add(charge);
    void outcome.then((late) => this.#unsettled.delete(charge) && ((late && !late.refusal) || this.#owe(charge)));
    return undefined;
  }

  chargeBytes(bytes: number): void {
    this.#owe((state) => chargeBytes(state, this.#config, bytes, Math.max(now(), state.bytes?.at ?? 0)));
    if (!this.#store)
      this.#share = chargeBytes(this.#share, shareOfBudget(this.#config, this.#workers()), bytes, now());
  }

  /** Charges the store with what it has not heard of. */
  async settle(): Promise<void> {
    const store = this.#store;
    if (!store || this.#owed.length === 0) return;
    await this.#inTurn(async () => {
      const owed = [...this.#owed];
      await this.#change(
        store,
        (state) => owed.reduce((sum, charge) => charge(sum), state),
        () => undefined,
      );
      this.#owed.splice(0, owed.length);
    });
  }

  #afterDebts(known: BudgetState): BudgetState {
    return [...this.#owed, ...this.#unsettled].reduce((state, charge) => charge(state), known);
  }

  #owe(charge: Charge): void {
    if (this.#owed.length < MAX_OWED) this.#owed.push(charge);
  }

  /** Usually one round trip, and none for a refusal. */
  async #change<T>(store: KV, charge: Charge, refuse: (state: BudgetState) => T | undefined): Promise<T | undefined> {
    for (;;) {
      const refusal = refuse(this.#known.state);
      if (refusal) return refusal;
      const state = charge(this.#known.state);
      try {
        this.#known = {
          state,
          revision: await store.put(KEY, JSON.stringify(state), { previousSeq: this.#known.revision }),
        };
        return undefined;
      } catch (error) {
        if (!WRONG_REVISION.includes((error as { code: number }).code)) throw error;
        await this.#read(store);
      }
    }
  }

  /** A value that is no budget, or none at all, refills nothing. */
  async #read(store: KV): Promise<void> {
    const entry = await store.get(KEY);
    let { state } = this.#known;
    try {
      state = stateSchema.parse(entry?.json()) as BudgetState;
    } catch {
      // The next charge replaces it.
    }
    this.#known = { state, revision: entry?.revision ?? 0 };
  }
}
