import { formatTime, now, parseTime } from '../../core/clock.js';
import { isDestructive } from '../../core/config/actions.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { freeBytes } from '../../core/durable.js';
import { messageOf } from '../../core/errors.js';
import { newId } from '../../core/ids.js';
import { clip } from '../../core/text.js';
import type { Cause, Opened, Severity, Target } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import { type Claim, type Refusal, refusalOf } from '../admission/budget.js';
import type { PacketRecorder } from '../collectors/packets/recorder.js';
import type { Context } from '../context.js';
import type { SharedBudget } from '../fleet/budget.js';
import { isPartlyHeld, isPaused } from '../host/hold.js';
import { instanceKey, startedAt } from '../host/processes.js';
import { Hold } from './hold.js';
import { Live } from './live.js';
import { markOpening } from './openings.js';
import { endingFor, endingOf } from './release.js';
import type { RequestEvidence } from './requests.js';
import { isUndo } from './restraints.js';
import { grant, type Trigger } from './trigger.js';
import { subjectOf } from './unanswered.js';

/** Signals that hold nothing, and are about the same thing, share an incident for this long. */
export const GATHER_MS = 1000;
/** A post-mortem stays open this long for Tetragon's account of the kill. */
export const ACCOUNT_WAIT_MS = 5000;
/** With this many incidents open, signals of that severity wait. So each has room that no lesser one can take. */
export const MAX_OPEN_INCIDENTS: Record<Severity, number> = {
  info: 256,
  low: 384,
  medium: 512,
  high: 640,
  critical: Number.POSITIVE_INFINITY,
};
const START_SLACK_MS = 20;

/** Whether the instance began after the moment that a trigger tells of, and so is not what it means. */
export function isSuccessor({ main }: Pick<Target, 'main'>, signalled: number): boolean {
  return startedAt(main) > signalled + START_SLACK_MS;
}

/** Turns triggers into incidents: one hold at a time on an instance, which later triggers join. */
export class Responder {
  readonly #context: Context;
  readonly #requests: RequestEvidence;
  readonly #packetsOf: (target: Target) => PacketRecorder | undefined;
  readonly #live = new Set<Live>();
  readonly #resolving = new Map<string, Promise<Target | string>>();
  readonly #asking = new Map<string, Promise<Refusal | undefined>>();
  readonly #stop = new AbortController();
  #onRoom: () => void = () => {};

  constructor(context: Context, requests: RequestEvidence, packetsOf: (target: Target) => PacketRecorder | undefined) {
    this.#context = context;
    this.#requests = requests;
    this.#packetsOf = packetsOf;
    context.ledger.listen((entry) => {
      if (isUndo(entry)) for (const live of this.#live) live.undone();
    });
  }

  /** The open incidents, oldest first. */
  get live(): Live[] {
    return [...this.#live];
  }

  /** The incident that has this instance now. */
  holderOf(target: Pick<Target, 'main'>): Live | undefined {
    return this.live.find(
      ({ incident, hold, joinable }) =>
        joinable &&
        hold !== undefined &&
        (!hold.over || endingOf(incident) === 'kill') &&
        !incident.releaseFailure &&
        instanceKey(incident.target as Target) === instanceKey(target),
    );
  }

  /** Resolves once the trigger is on record and the hold has begun. */
  async respond(trigger: Trigger): Promise<Live> {
    const received = formatTime(now());
    const { name, workload } = trigger;
    const found =
      trigger.void || !workload ? undefined : (trigger.target ?? (await this.#resolve(name as string, workload)));
    const replaced = typeof found === 'object' && isSuccessor(found, parseTime(trigger.cause.signalled));
    const voided = trigger.void ?? (replaced ? 'replaced' : undefined);
    let target = typeof found === 'object' && !voided ? found : undefined;
    const shared =
      this.#context.fleet && target && trigger.tier === 'full'
        ? await this.#askFleet(trigger, target, received)
        : undefined;
    // The guard's word on a traced process may date from a hold that has ended since.
    if (target?.paused && isPaused(target) === undefined && !this.holderOf(target))
      target = await this.#context.inventory.withPause(target);
    const held = target ? this.holderOf(target) : voided || !workload ? undefined : this.#justKilled(name);
    if (held?.hold && !held.hold.active && endingOf(held.incident) !== 'kill') {
      await held.hold.released;
      return this.respond(trigger);
    }
    const obstacle = voided ?? (target || held ? undefined : 'not-found');
    const cause: Cause = { ...trigger.cause, received, ...grant(this.#context, trigger, obstacle, held?.incident) };
    const refused =
      trigger.tier === 'full' && !held ? (voided ?? (target && (shared ?? this.#refusal(trigger, cause)))) : undefined;
    const tier = refused ? 'targeted' : trigger.tier;
    const holds = target !== undefined && (tier === 'full' || endingFor(cause.contain) !== 'thaw');
    const joined =
      held ??
      (holds || voided || cause.cause !== 'signal'
        ? undefined
        : this.#gathering(subjectOf(target && instanceKey(target), cause)));
    if (joined) return joined.join(name, cause, trigger.alert).then(() => joined);
    const unresolved = typeof found === 'string' ? found : undefined;
    const opened: Opened = {
      type: 'incident.opened',
      workload: name,
      charged: tier === 'full' && target ? trigger.identity : undefined,
      release: workload?.release,
      windowMs: workload?.window,
      ...{ ...cause, tier, refused, target, unresolved },
    };
    return this.#open(newId(now()), opened, holds ? workload : undefined, trigger.alert);
  }

  /** Begins the hold that an earlier run of the worker was about to. */
  async reopen(id: string, opened: Opened, workload: WorkloadConfig, alert: Buffer | undefined): Promise<void> {
    await this.#open(id, opened, workload, alert);
  }

  /** Adds a trigger to an open incident whose instance has ended. */
  async addTo(live: Live, trigger: Trigger): Promise<void> {
    const granted = grant(this.#context, trigger, 'ended', live.incident);
    await live.join(trigger.name, { ...trigger.cause, received: formatTime(now()), ...granted }, trigger.alert);
  }

  /** Takes over an incident that an earlier run of the worker left open, once its target has been released. */
  adopt(incident: Incident): void {
    this.#follow(incident, undefined, 0);
  }

  hasRoomFor(severity: Severity): boolean {
    return this.#live.size < MAX_OPEN_INCIDENTS[severity];
  }

  /** Hears of each incident that ends. */
  onRoom(listener: () => void): void {
    this.#onRoom = listener;
  }

  /** Finishes the open incidents. One that waits to try an outside service again is left for the next start. */
  async close(): Promise<void> {
    this.#stop.abort();
    for (const live of this.#live) live.stopLingering();
    while (this.#live.size > 0) await Promise.all(this.live.map(({ closed }) => closed));
  }

  /** Triggers for one workload share a look-up that is under way, so a slow engine is asked once. */
  #resolve(name: string, workload: WorkloadConfig): Promise<Target | string> {
    const resolving =
      this.#resolving.get(name) ??
      this.#context.inventory
        .resolve(workload)
        .catch((error: unknown) => clip(messageOf(error), 500))
        .finally(() => this.#resolving.delete(name));
    this.#resolving.set(name, resolving);
    return resolving;
  }

  /** Triggers that were on their way when a workload died belong to that incident, not to failed ones of their own. */
  #justKilled(name: string | undefined): Live | undefined {
    return this.live.findLast(
      ({ incident, hold, joinable }) =>
        joinable && hold && incident.opened.workload === name && endingOf(incident) === 'kill',
    );
  }

  #gathering(subject: string): Live | undefined {
    return this.live.findLast(
      ({ incident: { opened }, hold, joinable }) =>
        joinable &&
        !hold &&
        opened.cause === 'signal' &&
        subjectOf(opened.target && instanceKey(opened.target), opened) === subject,
    );
  }

  /** `held` is the workload, if its instance is to be held. */
  async #open(id: string, given: Opened, held: WorkloadConfig | undefined, alert: Buffer | undefined): Promise<Live> {
    const { ledger, notices, config } = this.#context;
    const { cause } = given;
    // At a death, the freeze is the guard's own.
    const target = given.target && held && cause !== 'trap' ? this.#asItIs(given.target) : given.target;
    const opened = { ...given, target, incident: id };
    const unmark = held && markOpening(config.dataDir, opened);
    const written = ledger.record(opened);
    const incident = ledger.open.get(id) as Incident;
    const hold = target && held && new Hold(this.#context, incident, held, this.#packetsOf(target));
    const awaitsAccount = cause === 'trap' && config.signals.tetragon;
    const live = this.#follow(
      incident,
      hold,
      awaitsAccount ? ACCOUNT_WAIT_MS : cause === 'signal' && !hold ? GATHER_MS : 0,
    );
    live.attach(alert);
    await written;
    unmark?.();
    hold?.start();
    if (hold?.active) notices.announce(opened.workload as string, target as Target, held?.window ?? 0, hold.released);
    return live;
  }

  /** A look-up may have seen an earlier hold, or have missed a pause. Nothing waits between this look and the new hold. */
  #asItIs(target: Target): Target {
    const ours = this.#context.ledger.restraints.paused.has(instanceKey(target)) && isPartlyHeld(target);
    return { ...target, paused: ours || (isPaused(target) ?? target.paused) || undefined };
  }

  #refusal(trigger: Trigger, { contain, received }: Pick<Cause, 'contain' | 'received'>): string | undefined {
    const { ledger, budget } = this.#context;
    if (trigger.workload?.release === 'containment-priority' && contain.some(isDestructive))
      return 'containment-priority';
    return refusalOf(ledger.budget, budget, this.#claimOf(trigger, received));
  }

  #claimOf({ identity, severity, cause }: Trigger, received: string): Claim {
    const free = freeBytes(this.#context.config.dataDir);
    return { identity, severity, ordered: cause.cause === 'operator', time: parseTime(received), freeBytes: free };
  }

  /** Charges the fleet's budget for a capture that would otherwise begin. Triggers for one instance share an admission. */
  async #askFleet(trigger: Trigger, target: Target, received: string): Promise<Refusal | undefined> {
    const key = instanceKey(target);
    for (let earlier = this.#asking.get(key); earlier; earlier = this.#asking.get(key))
      if (!(await earlier)) return undefined;
    const { contain } = grant(this.#context, trigger, undefined, undefined);
    if (trigger.cause.cause === 'operator' || this.holderOf(target) || this.#refusal(trigger, { contain, received }))
      return undefined;
    const budget = this.#context.fleet?.budget as SharedBudget;
    const asking = budget.admit(this.#claimOf(trigger, received)).finally(() => this.#asking.delete(key));
    this.#asking.set(key, asking);
    return asking;
  }

  #follow(incident: Incident, hold: Hold | undefined, lingerMs: number): Live {
    const live = new Live({
      context: this.#context,
      requests: this.#requests,
      incident,
      hold,
      lingerMs,
      stop: this.#stop.signal,
    });
    this.#live.add(live);
    void live.closed.then(() => {
      this.#live.delete(live);
      this.#onRoom();
    });
    return live;
  }
}
