import { formatTime, now, parseTime } from '../../core/clock.js';
import { isDestructive } from '../../core/config/actions.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { freeBytes } from '../../core/durable.js';
import { messageOf } from '../../core/errors.js';
import { newId } from '../../core/ids.js';
import { clip } from '../../core/text.js';
import type { Cause, Opened, Target } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import { refusalOf } from '../admission/budget.js';
import type { PacketRecorder } from '../collectors/packets/recorder.js';
import type { Context } from '../context.js';
import { instanceKey, startedAt } from '../host/processes.js';
import { Hold } from './hold.js';
import { Live } from './live.js';
import { endingFor, endingOf } from './release.js';
import type { RequestEvidence } from './requests.js';
import { grant, type Trigger } from './trigger.js';

/** Signals that hold nothing, and are about the same thing, share an incident for this long. */
export const GATHER_MS = 1000;
/** A post-mortem stays open this long for Tetragon's account of the kill. */
export const ACCOUNT_WAIT_MS = 5000;
/** With this many incidents open, signals below `critical` wait in their queue. */
export const MAX_OPEN_INCIDENTS = 256;
const START_SLACK_MS = 20;

/** Whether the instance began after the moment that a trigger tells of, and so is not what it means. */
export function isSuccessor({ main }: Pick<Target, 'main'>, signalled: number): boolean {
  return startedAt(main) > signalled + START_SLACK_MS;
}

/** What a signal is about: an instance or, without one, an identity. */
function subjectOf(target: Target | undefined, { principal, session, token }: Cause): string {
  return target ? instanceKey(target) : JSON.stringify([principal, session, token]);
}

/** Turns triggers into incidents: one hold at a time on an instance, which later triggers join. */
export class Responder {
  readonly #context: Context;
  readonly #requests: RequestEvidence;
  readonly #packetsOf: (target: Target) => PacketRecorder | undefined;
  readonly #live = new Set<Live>();
  readonly #resolving = new Map<string, Promise<Target | string>>();
  readonly #stop = new AbortController();

  constructor(context: Context, requests: RequestEvidence, packetsOf: (target: Target) => PacketRecorder | undefined) {
    this.#context = context;
    this.#requests = requests;
    this.#packetsOf = packetsOf;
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
    const target = typeof found === 'object' && !voided ? found : undefined;
    const held = target ? this.holderOf(target) : voided || !workload ? undefined : this.#justKilled(name);
    if (held?.hold && !held.hold.active && endingOf(held.incident) !== 'kill') {
      await held.hold.released;
      return this.respond(trigger);
    }
    const obstacle = voided ?? (target || held ? undefined : 'not-found');
    const cause: Cause = { ...trigger.cause, received, ...grant(this.#context, trigger, obstacle, held?.incident) };
    const refused =
      trigger.tier === 'full' && !held ? (voided ?? (target && this.#refusal(trigger, cause))) : undefined;
    const tier = refused ? 'targeted' : trigger.tier;
    const holds = target !== undefined && (tier === 'full' || endingFor(cause.contain) !== 'thaw');
    const joined = held ?? (holds || cause.cause !== 'signal' ? undefined : this.#gathering(subjectOf(target, cause)));
    if (joined) return joined.join(name, cause, trigger.alert).then(() => joined);
    const unresolved = typeof found === 'string' ? found : undefined;
    return this.#open(trigger, { ...cause, tier, refused, target, unresolved }, holds);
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

  /** Resolves when there is room for another incident. */
  async room(): Promise<void> {
    while (this.#live.size >= MAX_OPEN_INCIDENTS) await this.#live.values().next().value?.closed;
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
        joinable && !hold && opened.cause === 'signal' && subjectOf(opened.target, opened) === subject,
    );
  }

  async #open(trigger: Trigger, opened: Omit<Opened, 'type'>, holds: boolean): Promise<Live> {
    const { ledger, notices, config } = this.#context;
    const { name, workload } = trigger;
    const { target, tier, cause } = opened;
    const id = newId(now());
    const written = ledger.record({
      type: 'incident.opened',
      incident: id,
      workload: name,
      charged: tier === 'full' && target ? trigger.identity : undefined,
      release: workload?.release,
      windowMs: workload?.window,
      ...opened,
    });
    const incident = ledger.open.get(id) as Incident;
    const hold =
      holds && target && workload ? new Hold(this.#context, incident, workload, this.#packetsOf(target)) : undefined;
    const awaitsAccount = cause === 'trap' && config.signals.tetragon;
    const live = this.#follow(
      incident,
      hold,
      awaitsAccount ? ACCOUNT_WAIT_MS : cause === 'signal' && !hold ? GATHER_MS : 0,
    );
    live.attach(trigger.alert);
    await written;
    hold?.start();
    if (hold?.active) notices.announce(name as string, target as Target, workload?.window ?? 0, hold.released);
    return live;
  }

  #refusal({ workload, identity, severity }: Trigger, { cause, contain, received }: Cause): string | undefined {
    const { ledger, budget, config } = this.#context;
    if (workload?.release === 'containment-priority' && contain.some(isDestructive)) return 'containment-priority';
    return refusalOf(ledger.budget, budget, {
      identity,
      severity,
      ordered: cause === 'operator',
      time: parseTime(received),
      freeBytes: freeBytes(config.dataDir),
    });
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
    void live.closed.then(() => this.#live.delete(live));
    return live;
  }
}
