import { z } from 'zod';
import { formatTime, monotonic, now, parseTime } from '../../core/clock.js';
import { ACTIONS, needsWorkload } from '../../core/config/actions.js';
import type { WorkerConfig } from '../../core/config/worker.js';
import { sha256 } from '../../core/ids.js';
import { parseOrNot } from '../../core/outside.js';
import { limitedTo, type Rate } from '../../core/token-bucket.js';
import type { HoldAnswer } from '../../recorder/entries/signals.js';
import { containedAt } from '../../recorder/incidents.js';
import type { Context } from '../context.js';
import { instanceKey } from '../host/processes.js';
import type { Responder } from '../incidents/responder.js';
import type { Metrics } from '../metrics.js';
import { missOf } from '../runtimes/target.js';
import type { Hit, Locator } from '../signals/locate.js';
import { aimAt, problemIn, targetKeys, words } from './bodies.js';
import { type Answer, type Asked, type Endpoint, problem } from './endpoint.js';
import { answerTo, unfound } from './unfound.js';

export const HOLDS_RATE: Rate = { rate: 10, burst: 100 };
/** Without an Idempotency-Key, the same body within this time is taken for a retry. */
export const RETRY_MS = 60_000;
const MAX_BODY_BYTES = 16 * 1024;

const action = z.enum(ACTIONS.filter(needsWorkload));

export const holdRequest = z.strictObject({
  ...targetKeys,
  reason: words(256).optional().describe('Why, for the record: a ticket or a playbook run.'),
  contain: z
    .union([z.array(action).max(4), action.transform((one) => [one])])
    .optional()
    .describe('What follows the capture, of those in worker.holds.contain. By default the workload runs on.'),
});

type HoldRequest = z.output<typeof holdRequest>;

const told = ({ incident, workload, status, contained }: HoldAnswer): Answer => ({
  status: 200,
  json: { proceed: true, incident, workload, status, contained },
});

/** `POST /v1/holds`: a playbook asks before it destroys something, and is answered when it may go ahead. */
export class Holds implements Endpoint {
  readonly callers: NonNullable<WorkerConfig['holds']>;
  readonly maxBytes = MAX_BODY_BYTES;
  readonly #context: Context;
  readonly #responder: Responder;
  readonly #locator: Locator;
  readonly #metrics: Metrics;
  readonly #fits = limitedTo(HOLDS_RATE);
  readonly #underWay = new Map<string, { asked: string; answer: Promise<Answer> }>();

  constructor(context: Context, responder: Responder, locator: Locator, metrics: Metrics) {
    this.callers = context.settings.holds as Holds['callers'];
    this.#context = context;
    this.#responder = responder;
    this.#locator = locator;
    this.#metrics = metrics;
  }

  refused(reason: string): void {
    this.#metrics.holds.inc({ outcome: reason });
    this.#context.ledger.drops.count(`hold requests: ${reason}`);
  }

  async serve(asked: Asked): Promise<Answer> {
    const answer = await this.#answer(asked);
    if ('error' in answer.json) this.refused(String(answer.json.error));
    else this.#metrics.holds.inc({ outcome: 'answered' });
    return answer;
  }

  async #answer({ body, headers, caller }: Asked): Promise<Answer> {
    if (!this.#fits()) return problem(429, 'rate', `more than ${HOLDS_RATE.rate} calls a second. Try again.`);
    const parsed = problemIn(holdRequest, parseOrNot(body.toString().replace(/^\uFEFF/, '')));
    if ('problem' in parsed) return problem(400, 'malformed', parsed.problem);
    const request = parsed.body;
    if (aimAt(request).kind === 'none')
      return problem(400, 'malformed', 'name what is to be held, as "workload", "container" or "pod".');
    const forbidden = request.contain?.find((action) => !this.callers.contain.includes(action));
    if (forbidden)
      return problem(403, 'not-permitted', `playbooks may not ask for "${forbidden}". Add it to worker.holds.contain.`);

    const [given, asked] = [headers['idempotency-key'], sha256(JSON.stringify(request)).slice(0, 32)];
    const key = given ? sha256(`key ${given}`).slice(0, 32) : asked;
    const [running, earlier] = [this.#underWay.get(key), this.#context.ledger.answers.get(key)];
    if ((running ?? earlier ?? { asked }).asked !== asked)
      return problem(422, 'key-reused', 'this Idempotency-Key came with another request before. Use a new one.');
    if (running) return running.answer;
    if (earlier && given) return told(earlier);
    const recent = earlier && now() - parseTime(earlier.at) < RETRY_MS ? earlier : undefined;
    const answer = this.#hold(request, { key, asked }, recent, caller).finally(() => this.#underWay.delete(key));
    this.#underWay.set(key, { asked, answer });
    return answer;
  }

  async #hold(
    request: HoldRequest,
    names: Pick<HoldAnswer, 'key' | 'asked'>,
    recent: HoldAnswer | undefined,
    caller: string | undefined,
  ): Promise<Answer> {
    const { inventory, ledger } = this.#context;
    const aim = aimAt(request);
    const hits = await this.#locator.locate(aim, monotonic(), true);
    if (!Array.isArray(hits)) {
      const answer = unfound(this.#context, aim, hits);
      return recent && answer.status === 404 ? told(recent) : answer;
    }
    const { instance } = hits[0] as Hit;
    // A successor under the same name has evidence of its own.
    if (recent?.instance === instanceKey(instance)) return told(recent);
    const { name, workload } = instance;
    const target = await inventory.targetOf(instance).catch(missOf);
    if ('kind' in target) return answerTo(target);
    const detail = [caller, request.reason].filter(Boolean).join(': ') || undefined;
    const live = await this.#responder.respond({
      ...{ name, workload, target, tier: 'full', severity: 'critical', identity: undefined },
      cause: { cause: 'playbook', detail, signalled: formatTime(now()), contain: request.contain ?? [] },
    });
    await (request.contain?.length ? live.contained() : live.hold?.released);
    const { incident } = live;
    const answer: HoldAnswer = {
      ...names,
      incident: incident.id,
      workload: name,
      instance: instanceKey(instance),
      status: live.captured(),
      contained: containedAt(incident) !== undefined,
      at: formatTime(now()),
    };
    await ledger.record({ type: 'hold.answered', ...answer });
    return told(answer);
  }
}
