import { LRUCache } from 'lru-cache';
import { monotonic, now } from '../../core/clock.js';
import { type Detector, SEVERITIES } from '../../core/config/signals.js';
import { messageOf } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import { parseOrNot } from '../../core/outside.js';
import { type Bucket, charge, tokensAt } from '../../core/token-bucket.js';
import type { Context } from '../context.js';
import { instanceKey } from '../host/processes.js';
import type { Responder } from '../incidents/responder.js';
import type { Metrics } from '../metrics.js';
import { AlertBatches } from './batches.js';
import { ADAPTERS } from './detectors.js';
import { type Arrival, Dispatcher, kindOf, type Outcome } from './dispatcher.js';
import { Lanes, laneName, type Place } from './lanes.js';
import type { Locator } from './locate.js';
import { MAX_MERGING } from './repeats.js';
import type { Signal } from './signal.js';

/** A source may send this many seconds of its `rate` at once. */
export const BURST_SECONDS = 10;
const AT_ONCE = { critical: 256, others: 16 };
const COMPLAIN_MS = 60_000;

interface Waiting {
  readonly arrival: Arrival;
  readonly done: (outcome: Outcome | undefined) => void;
}

/** The alerts of one severity, or its repeats, that are being handled. So slow ones hold up only their like. */
interface Pool extends Omit<Place, 'detector'> {
  free: number;
}

/** Most urgent first. */
function makePools(): Pool[] {
  return SEVERITIES.toReversed().flatMap((severity) => [
    { severity, repeat: false, free: severity === 'critical' ? AT_ONCE.critical : AT_ONCE.others },
    { severity, repeat: true, free: AT_ONCE.others },
  ]);
}

export type Refusal = 'unauthenticated' | 'too-large' | 'not-json' | 'malformed' | 'rate';

/** `handled` gives undefined if handling failed. An event of no interest has neither field. */
export type Receipt =
  { readonly handled?: Promise<Outcome | undefined> } | { readonly refused: Refusal; readonly problem: string };

/** Where every alert comes in. It is read, limited and stored at once, and then handled in order of severity. */
export class Intake {
  readonly #context: Context;
  readonly #responder: Responder;
  readonly #locator: Locator;
  readonly #metrics: Metrics;
  readonly #dispatcher: Dispatcher;
  readonly #batches: AlertBatches;
  readonly #lanes = new Lanes<Waiting>();
  readonly #buckets = new Map<string, Bucket>();
  readonly #lastSeen = new LRUCache<string, number>({ max: MAX_MERGING });
  readonly #complained = new Map<string, number>();
  readonly #unhandled = new Set<Promise<unknown>>();
  readonly #pools = makePools();
  #scheduled = false;

  constructor(context: Context, responder: Responder, locator: Locator, metrics: Metrics) {
    this.#context = context;
    this.#responder = responder;
    this.#locator = locator;
    this.#metrics = metrics;
    this.#dispatcher = new Dispatcher(context, responder, locator);
    this.#batches = new AlertBatches(context);
    responder.onRoom(() => this.#pump());
    metrics.gauge('signals_waiting', 'Alerts that are stored and not yet handled.', () => this.#unhandled.size);
  }

  /** The alert's bytes are stored when this returns. */
  take(detector: Detector, bytes: Buffer): Receipt {
    const json = parseOrNot(bytes.toString().replace(/^\uFEFF/, ''));
    if (json === undefined) {
      const cure =
        detector === 'falco' ? 'Set "json_output: true" in falco.yaml.' : 'Send one JSON object for each event.';
      return this.refuse(detector, 'not-json', `this is not JSON. ${cure}`);
    }
    const reading = ADAPTERS[detector](json);
    if (reading && 'problem' in reading) return this.refuse(detector, 'malformed', reading.problem);
    if (reading && 'flow' in reading) this.#noteFlow(reading.flow, bytes);
    if (!reading || !('signal' in reading) || !this.#dispatcher.wants(detector, reading.signal)) return {};
    return this.#queue(detector, reading.signal, bytes);
  }

  /** Falco never reads the answer, so a refusal also shows in a metric, in the log and, once a minute, in a message. */
  refuse(detector: Detector, refused: Refusal, problem: string): Receipt {
    const key = `${detector} alerts: ${refused}`;
    this.#metrics.signalsRefused.inc({ detector, reason: refused });
    this.#context.ledger.drops.count(key);
    if (monotonic() - (this.#complained.get(key) ?? -COMPLAIN_MS) >= COMPLAIN_MS) {
      this.#complained.set(key, monotonic());
      this.#context.logger.warn({ detector, reason: refused }, `an alert is refused: ${problem}`);
    }
    return { refused, problem };
  }

  /** Resolves once all that has been taken so far has been handled. */
  async catchUp(): Promise<void> {
    await Promise.all(this.#unhandled);
  }

  sweep(): Promise<void> {
    return this.#dispatcher.repeats.sweep(now());
  }

  async close(): Promise<void> {
    await this.catchUp();
    await Promise.all([this.#dispatcher.repeats.sweep(Number.POSITIVE_INFINITY), this.#batches.close()]);
  }

  #queue(detector: Detector, signal: Signal, given: Buffer): Receipt {
    const { merge = 0, rate = 1 } = this.#context.config.signals[detector] ?? {};
    const [received, since, kind] = [now(), monotonic(), sha256(kindOf(detector, signal))];
    const isRepeat = since - (this.#lastSeen.get(kind) ?? Number.NEGATIVE_INFINITY) < merge;
    const place = { detector, severity: signal.severity, repeat: isRepeat };
    const [bucket, limit] = [laneName(place), { rate, burst: rate * BURST_SECONDS }];
    if (tokensAt(this.#buckets.get(bucket), limit, since) < 1)
      return this.refuse(detector, 'rate', `more come than signals.${detector}.rate allows. Send fewer, or raise it.`);
    if (!this.#lanes.hasRoom(place, given.length))
      return this.refuse(detector, 'rate', 'more come than the worker can handle. Send fewer.');
    this.#buckets.set(bucket, charge(this.#buckets.get(bucket), limit, since));
    if (!isRepeat) this.#lastSeen.set(kind, since);

    // A copy, since a line would keep the whole chunk that it was cut from.
    const bytes = Buffer.from(given);
    const arrival = { detector, signal, bytes, raw: this.#batches.keep(bytes), received, since };
    this.#dispatcher.raiseRisk(arrival);
    const handled = new Promise<Outcome | undefined>((done) => this.#lanes.add(place, { arrival, done }, bytes.length));
    this.#unhandled.add(handled);
    void handled.then(() => this.#unhandled.delete(handled));
    this.#pump();
    return { handled };
  }

  /** A critical alert starts at once. The others start a few for each turn of the event loop, so that it can be heard. */
  #pump(): void {
    while (this.#start(this.#pools[0] as Pool));
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      for (const pool of this.#pools) while (this.#start(pool));
    });
  }

  #start(pool: Pool): boolean {
    const { severity, repeat, free } = pool;
    const next = free > 0 && this.#responder.hasRoomFor(severity) && this.#lanes.next(severity, repeat);
    if (!next) return false;
    const { arrival, done } = next;
    pool.free -= 1;
    void this.#dispatcher
      .dispatch(arrival)
      .catch((error: unknown) => void this.#context.logger.error(`an alert could not be handled: ${messageOf(error)}`))
      .then((outcome) => {
        this.#metrics.signals.inc({ detector: arrival.detector, outcome: outcome?.outcome ?? 'failed' });
        pool.free += 1;
        done(outcome);
        this.#pump();
      });
    return true;
  }

  #noteFlow(addresses: readonly string[], bytes: Buffer): void {
    const { flows } = this.#context;
    const owners = new Set(addresses.flatMap((address) => this.#locator.addresses.having(address)));
    for (const owner of owners) flows.add(owner.name, instanceKey(owner), bytes);
  }
}
