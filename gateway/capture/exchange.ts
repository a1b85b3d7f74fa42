import { now } from '../../core/clock.js';
import type { Config } from '../../core/config/load.js';
import type { Stamp } from '../../recorder/encode.js';
import type { Decision } from '../../recorder/entries/gateway.js';
import type { Judgement } from '../judge.js';
import type { Headers } from '../request/headers.js';
import { BodyTap } from './body.js';
import type { Capturer, Match } from './capturer.js';
import { describeExchange, type Observed, type ResponseFacts } from './evidence.js';
import { higherTier } from './rules.js';
import type { RecentRequest } from './sessions.js';
import { tlsSecretsOf } from './tls-secrets.js';

/** Evidence of a stream or a slow reply is sent after this long, with what is known by then. */
export const MAX_EVIDENCE_WAIT_MS = 5000;

export interface Recorded {
  readonly judgement: Judgement;
  readonly match: Match;
  readonly decision: Decision;
  readonly stamp: Stamp;
}

/** Follows one recorded request to its end, and captures what the rules ask of it. */
export class Exchange {
  readonly requestBody: BodyTap | undefined;
  readonly responseBody: BodyTap | undefined;
  readonly #capturer: Capturer;
  readonly #config: Config;
  readonly #recorded: Recorded;
  readonly #noted: RecentRequest;
  /** Set where a capture has begun or still may. */
  readonly #observed: Observed | undefined;
  #capturing: { decision: Decision; follows: string | undefined; timer: NodeJS.Timeout } | undefined;
  #response: ResponseFacts | undefined;

  constructor(capturer: Capturer, config: Config, recorded: Recorded) {
    const { judgement, match, decision, stamp } = recorded;
    this.#capturer = capturer;
    this.#config = config;
    this.#recorded = recorded;
    const { action, resource, verdict } = decision;
    this.#noted = { decision: stamp.id, time: judgement.time, action, resource, verdict, status: undefined };
    const session = capturer.sessions.note(judgement, this.#noted);
    const { route, incoming } = judgement;
    if (decision.tier === 'routine' && !route?.rules.some((rule) => rule.when.status)) return;

    const tap = (): BodyTap | undefined =>
      route?.evidence.bodies ? new BodyTap(route.evidence.bodies, capturer.bodies) : undefined;
    this.requestBody = tap();
    this.responseBody = tap();
    this.#observed = {
      judgement,
      decision,
      stamp,
      recent: session.slice(0, -1),
      tokenHeader: config.identity.header,
      requestBody: this.requestBody,
      responseBody: this.responseBody,
      tlsSecrets: route?.evidence.tlsSecrets ? tlsSecretsOf(incoming.socket) : undefined,
      port: incoming.socket?.remotePort,
    };
    if (decision.tier !== 'routine') this.#capture(match, decision);
  }

  get capturing(): boolean {
    return this.#capturing !== undefined;
  }

  /** The reply's head, whether the application's or Custos's own. */
  responded(status: number, headers: Headers): void {
    this.#noted.status = status;
    if (!this.#observed || this.#response) return;
    this.#response = { status, headers, time: now() };
    const { judgement, match, decision, stamp } = this.#recorded;
    const late = decision.status === undefined ? this.#capturer.matchStatus(judgement, match, status) : undefined;
    if (!late) return;
    const { log, drops } = this.#capturer;
    const { trace, workload } = decision;
    log
      .append({ type: 'capture', decision: stamp.id, trace, status, workload, ...late.fields })
      .catch(() => drops.count('capture records'));
    this.#capture(late, { ...decision, ...late.fields, tier: higherTier(decision.tier, late.fields.tier) });
  }

  /** The reply for a workload that is held. No rule sees it, or one hold would cause the next. */
  turnedAway(status: number, headers: Headers): void {
    this.#noted.status = status;
    this.#response ??= { status, headers, time: now() };
  }

  finish(): void {
    this.#send(true);
    this.requestBody?.discard();
    this.responseBody?.discard();
  }

  #capture(match: Match, decision: Decision): void {
    const { judgement, stamp } = this.#recorded;
    const job = this.#capturer.act(judgement, stamp.id, match, this.#config.queue.jobTtl);
    // Each capture job is followed by evidence of its own.
    if (job && this.#capturing?.follows) this.#send(false);
    const timer = this.#capturing?.timer ?? setTimeout(() => this.#send(false), MAX_EVIDENCE_WAIT_MS);
    this.#capturing = { decision, follows: job ?? this.#capturing?.follows, timer };
  }

  #send(finished: boolean): void {
    if (!this.#capturing || !this.#observed) return;
    const { decision, follows, timer } = this.#capturing;
    const observed = { ...this.#observed, decision };
    clearTimeout(timer);
    this.#capturing = undefined;
    this.#capturer.outbox.addEvidence(
      observed.stamp.id,
      decision.workload,
      observed.judgement.route?.classKey,
      follows,
      () => describeExchange(observed, this.#response, finished),
    );
  }
}
