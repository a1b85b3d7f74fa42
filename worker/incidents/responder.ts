import { formatTime, now, parseTime } from '../../core/clock.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { freeBytes } from '../../core/durable.js';
import { messageOf } from '../../core/errors.js';
import { newId } from '../../core/ids.js';
import { clip } from '../../core/text.js';
import type { Cause, Opened, Severity, Target } from '../../recorder/entries/worker.js';
import { containmentOf, type Incident } from '../../recorder/incidents.js';
import { refusalOf } from '../admission/budget.js';
import type { PacketRecorder } from '../collectors/packets/recorder.js';
import type { Context } from '../context.js';
import { findTarget } from '../find-target.js';
import { startedAt } from '../host/processes.js';
import { instanceKey } from '../runtimes/resolve.js';
import { Hold } from './hold.js';
import type { RequestEvidence } from './requests.js';
import { closeIncident, sealStaged } from './sealing.js';

/** Beyond this, a cause that changes nothing about an incident is only counted. */
export const MAX_CAUSES = 100;
const START_SLACK_MS = 20;

/** A reason to capture or contain a workload, from any source. */
export interface Trigger {
  readonly name: string;
  readonly workload: WorkloadConfig;
  readonly tier: Opened['tier'];
  readonly severity: Severity;
  /** Whose share of the budget pays. */
  readonly identity: string | undefined;
  readonly cause: Omit<Cause, 'received'>;
  /** The instance, where the source knows it. */
  readonly target?: Target | undefined;
  /** Why it may touch nothing, though it is still recorded. */
  readonly void?: string | undefined;
}

export interface Response {
  readonly incident: Incident;
  /** Resolves when the incident has closed. */
  readonly closed: Promise<void>;
}

interface Live extends Response {
  readonly hold: Hold | undefined;
  joinable: boolean;
}

/** Turns triggers into incidents: one hold at a time on an instance, which later triggers join. */
export class Responder {
  readonly #context: Context;
  readonly #requests: RequestEvidence;
  readonly #packetsOf: (target: Target) => PacketRecorder | undefined;
  readonly #live = new Map<string, Live>();
  readonly #resolving = new Map<string, Promise<Target | string>>();

  constructor(context: Context, requests: RequestEvidence, packetsOf: (target: Target) => PacketRecorder | undefined) {
    this.#context = context;
    this.#requests = requests;
    this.#packetsOf = packetsOf;
  }

  /** Whether an incident has this instance now. */
  isHolding(target: Target): boolean {
    return this.#holding(target) !== undefined;
  }

  /** Resolves once the trigger is on record and the hold has begun. */
  async respond(trigger: Trigger): Promise<Response> {
    const received = formatTime(now());
    const found = trigger.void ? undefined : (trigger.target ?? (await this.#resolve(trigger)));
    const target = typeof found === 'object' ? found : undefined;
    const voided =
      trigger.void ??
      (target && startedAt(target.main) > parseTime(trigger.cause.signalled) + START_SLACK_MS ? 'replaced' : undefined);
    const held = voided ? undefined : target ? this.#holding(target) : this.#justKilled(trigger.name);
    if (held?.hold && !held.hold.active && !containmentOf(held.incident).includes('kill')) {
      await held.hold.released;
      return this.respond(trigger);
    }
    const cause = {
      ...trigger.cause,
      received,
      ...this.#containment(trigger, voided ?? (target || held ? undefined : 'not-found'), held),
    };
    if (held) return this.#join(held, trigger.name, cause);
    return this.#open(trigger, cause, voided ? undefined : found, voided);
  }

  /** Takes over an incident that an earlier run of the worker left open, once its target has been released. */
  adopt(incident: Incident): void {
    this.#follow(incident, undefined);
  }

  async idle(): Promise<void> {
    while (this.#live.size > 0) await Promise.all([...this.#live.values()].map(({ closed }) => closed));
  }

  /** Triggers for one workload share a look-up that is under way, so a slow engine is asked once. */
  #resolve({ name, workload }: Trigger): Promise<Target | string> {
    const resolving =
      this.#resolving.get(name) ??
      findTarget(workload, this.#context.guard)
        .catch((error: unknown) => clip(messageOf(error), 500))
        .finally(() => this.#resolving.delete(name));
    this.#resolving.set(name, resolving);
    return resolving;
  }

  #holding(target: Target): Live | undefined {
    const isIts = ({ incident, hold, joinable }: Live): boolean =>
      joinable &&
      hold !== undefined &&
      !incident.times.thawed &&
      !incident.releaseFailure &&
      instanceKey(incident.target as Target) === instanceKey(target);
    return [...this.#live.values()].find(isIts);
  }

  /** Triggers that were on their way when a workload died belong to that incident, not to failed ones of their own. */
  #justKilled(name: string): Live | undefined {
    return [...this.#live.values()].findLast(
      ({ incident, hold, joinable }) =>
        joinable && hold && incident.opened.workload === name && containmentOf(incident).length > 0,
    );
  }

  #containment(
    { name, workload, cause }: Trigger,
    impossible: string | undefined,
    held: Live | undefined,
  ): Pick<Cause, 'contain' | 'withheld'> {
    if (cause.contain.length === 0) return { contain: [], withheld: cause.withheld };
    const last = this.#context.ledger.contained.get(name) ?? Number.NEGATIVE_INFINITY;
    const already = held !== undefined && containmentOf(held.incident).length > 0;
    const withheld =
      impossible ??
      (cause.cause === 'request' && !already && now() - last < workload.cooldown ? 'cooldown' : undefined);
    return withheld ? { contain: [], withheld } : { contain: cause.contain, withheld: cause.withheld };
  }

  async #join(live: Live, workload: string, cause: Cause): Promise<Response> {
    const { ledger } = this.#context;
    const { incident } = live;
    const stronger = cause.contain.some((action) => !containmentOf(incident).includes(action));
    let written: Promise<boolean> | undefined;
    if (stronger || incident.causes.length < MAX_CAUSES)
      written = ledger.record({ type: 'incident.joined', incident: incident.id, workload, ...cause });
    else ledger.drops.count('causes of an open incident');
    live.hold?.joined(cause.cause === 'trap');
    await written;
    return live;
  }

  /** `found` is the target, or why there is none. */
  async #open(
    trigger: Trigger,
    cause: Cause,
    found: Target | string | undefined,
    voided: string | undefined,
  ): Promise<Response> {
    const { ledger } = this.#context;
    const { name, workload } = trigger;
    const [target, unresolved] = typeof found === 'string' ? [undefined, found] : [found, undefined];
    const refused = trigger.tier === 'full' ? (voided ?? (target && this.#refusal(trigger, cause))) : undefined;
    const tier = refused ? 'targeted' : trigger.tier;
    const charged = tier === 'full' && target ? trigger.identity : undefined;
    const id = newId(now());
    const settings = { release: workload.release, windowMs: workload.window };
    const written = ledger.record({
      type: 'incident.opened',
      incident: id,
      workload: name,
      tier,
      refused,
      charged,
      target,
      unresolved,
      ...settings,
      ...cause,
    });
    const incident = ledger.open.get(id) as Incident;
    const hold =
      target && (tier === 'full' || cause.contain.length > 0)
        ? new Hold(this.#context, incident, workload, this.#packetsOf(target))
        : undefined;
    const live = this.#follow(incident, hold);
    await written;
    hold?.start();
    return live;
  }

  #refusal({ workload, identity, severity }: Trigger, { contain, received }: Cause): string | undefined {
    const { ledger, budget, config } = this.#context;
    if (workload.release === 'containment-priority' && contain.length > 0) return 'containment-priority';
    return refusalOf(ledger.budget, budget, {
      identity,
      severity,
      time: parseTime(received),
      freeBytes: freeBytes(config.dataDir),
    });
  }

  #follow(incident: Incident, hold: Hold | undefined): Live {
    const conclude = async (): Promise<void> => {
      await hold?.finished();
      const unsealed = await sealStaged(this.#context, incident.id).catch((error: unknown) => [
        { part: 'sealing', reason: messageOf(error) },
      ]);
      live.joinable = false;
      await closeIncident(this.#context, incident, [...unsealed, ...(await this.#requests.awaitFor(incident))]);
    };
    const closed = conclude()
      .catch((error: unknown) =>
        this.#context.logger.error(
          { incident: incident.id, err: error },
          'the incident stays open until the next start',
        ),
      )
      .finally(() => this.#live.delete(incident.id));
    const live: Live = { incident, hold, closed, joinable: true };
    this.#live.set(incident.id, live);
    return live;
  }
}
