import { monotonic, within } from '../../core/clock.js';
import type { AdmissionConfig } from '../../core/config/kubernetes.js';
import { messageOf } from '../../core/errors.js';
import { parseOrNot } from '../../core/outside.js';
import { limitedTo, type Rate } from '../../core/token-bucket.js';
import { type Answer, type Asked, type Endpoint, problem } from '../api/endpoint.js';
import type { Context } from '../context.js';
import type { Responder } from '../incidents/responder.js';
import type { Metrics } from '../metrics.js';
import { mayCover } from '../runtimes/resolve.js';
import { isInPod, SLOW_RUNTIME_MS } from '../signals/locate.js';
import { askPeer, RELAYED_HEADER, type Relay } from './peers.js';
import { type Removal, readReview, replyTo } from './review.js';
import { Sequencer } from './sequencer.js';

export const REVIEWS_RATE: Rate = { rate: 200, burst: 1000 };
/** For the alert or the request behind a removal to be taken up first. */
export const CATCH_UP_MS = 200;
/** The answer must be with the API server before its own limit. */
const MARGIN_MS = 1000;
const MAX_REVIEW_BYTES = 4 * 1024 * 1024;
const COMPLAIN_MS = 60_000;

export interface AdmissionSettings {
  readonly context: Context;
  readonly responder: Responder;
  readonly metrics: Metrics;
  readonly relay: Relay;
  readonly catchUp: () => Promise<unknown>;
}

/** The validating webhook for pod deletions and evictions. Whatever goes wrong in it, the pod may go. */
export class Admission implements Endpoint {
  readonly callers: AdmissionConfig;
  readonly maxBytes = MAX_REVIEW_BYTES;
  readonly #settings: AdmissionSettings;
  readonly #sequencer: Sequencer;
  readonly #fits = limitedTo(REVIEWS_RATE);
  #complained = -COMPLAIN_MS;

  constructor(settings: AdmissionSettings) {
    this.callers = settings.relay.admission;
    this.#settings = settings;
    this.#sequencer = new Sequencer(settings.context, settings.responder);
  }

  refused(reason: string, why: string): void {
    const { metrics, context } = this.#settings;
    metrics.admissions.inc({ outcome: reason });
    context.ledger.drops.count(`admission reviews: ${reason}`);
    if (monotonic() - this.#complained < COMPLAIN_MS) return;
    this.#complained = monotonic();
    context.logger.warn(`a pod's removal was not sequenced: ${why}`);
  }

  async serve(asked: Asked): Promise<Answer> {
    const review = readReview(parseOrNot(asked.body.toString()));
    if (!review) {
      this.refused('malformed', 'the body is not an AdmissionReview');
      return problem(400, 'malformed', 'this is not an AdmissionReview: it needs "apiVersion" and "request.uid".');
    }
    let busy: string | undefined;
    try {
      if (!review.removal) this.#settings.metrics.admissions.inc({ outcome: 'passed' });
      else if (this.#fits()) busy = await this.#judge(review.removal, asked);
      else this.refused('rate', `more than ${REVIEWS_RATE.rate} reviews came in a second`);
    } catch (error) {
      this.refused('failed', messageOf(error));
    }
    return { status: 200, json: replyTo(review, busy) };
  }

  /** Gives the reason to refuse for now, if there is one. */
  async #judge(removal: Removal, { body, headers, query }: Asked): Promise<string | undefined> {
    const { context, relay, catchUp, metrics } = this.#settings;
    const [began, relayed] = [monotonic(), headers[RELAYED_HEADER]];
    const allowed = relayed ? Number(relayed) : Number.parseFloat(query.get('timeout') ?? '') * 1000 - MARGIN_MS;
    const deadline = began + Math.min(this.callers.wait, Number.isNaN(allowed) ? Number.POSITIVE_INFINITY : allowed);
    const names = Object.entries(context.config.workloads).flatMap(([name, workload]) =>
      mayCover(workload, removal.pod) ? name : [],
    );
    await within(SLOW_RUNTIME_MS, Promise.all(names.map((name) => context.inventory.refresh(name, began))));
    const here = context.inventory.known((instance) => isInPod(instance, removal.pod));
    const doubt = here.length === 0 ? context.inventory.doubtAbout(names) : undefined;
    if (doubt) this.refused('failed', doubt.reason);
    if (here.length === 0 && names.length > 0 && !relayed && this.callers.peers) {
      const busy = await askPeer(relay, removal, body, deadline);
      metrics.admissions.inc({ outcome: 'relayed' });
      return busy;
    }
    if (doubt) return undefined;
    if (here.length > 0) await within(CATCH_UP_MS, catchUp());
    const verdict = await this.#sequencer.sequence(removal, here, deadline);
    metrics.admissions.inc({ outcome: typeof verdict === 'string' ? verdict : 'refused' });
    return typeof verdict === 'string' ? undefined : verdict.busy;
  }
}
