import { formatTime, now } from '../../core/clock.js';
import { needsWorkload } from '../../core/config/actions.js';
import { type Detector, sourcesOf } from '../../core/config/signals.js';
import { messageOf } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import { clip } from '../../core/text.js';
import type { RawAlert, SignalEntry } from '../../recorder/entries/signals.js';
import type { Target } from '../../recorder/entries/worker.js';
import type { Context } from '../context.js';
import { settle } from '../host/hold.js';
import { instanceKey, readStat } from '../host/processes.js';
import type { Live } from '../incidents/live.js';
import { endingOf } from '../incidents/release.js';
import { isSuccessor, type Responder } from '../incidents/responder.js';
import { partsOf } from '../incidents/restraints.js';
import { triggerOf } from '../triggers/signals.js';
import { type Hit, isAimedAt, type Locator, type Missed } from './locate.js';
import { Repeats } from './repeats.js';
import { compileRules, Sightings, type SignalRule } from './rules.js';
import type { Signal } from './signal.js';

/** How long the account of a kill waits for the exit trap's word of the same death. */
export const DEATH_WAIT_MS = 500;

/** An alert that has been taken in. */
export interface Arrival {
  readonly detector: Detector;
  readonly signal: Signal;
  readonly bytes: Buffer;
  readonly raw: RawAlert;
  /** On the wall clock, and on the monotonic one. */
  readonly received: number;
  readonly since: number;
}

export interface Outcome {
  /** The id of its record. */
  readonly signal: string | undefined;
  readonly outcome: SignalEntry['outcome'] | 'merged';
  readonly reason?: string | undefined;
  readonly incident?: string | undefined;
}

/** What a signal is taken to be about: an instance or, failing that, why it has none. */
interface Subject extends Partial<Missed> {
  readonly name?: string | undefined;
  readonly target?: Target | undefined;
  readonly end?: Hit['end'];
  readonly paired?: Hit['paired'];
  /** The open incident in which that instance died, or is dying. */
  readonly death?: Live | undefined;
}

/** Takes a signal to its target, its rule and its record, and from there to the responder. */
export class Dispatcher {
  readonly repeats: Repeats<Outcome>;
  readonly #context: Context;
  readonly #responder: Responder;
  readonly #locator: Locator;
  readonly #rules: ReadonlyMap<Detector, readonly SignalRule[]>;
  readonly #sightings = new Sightings();

  constructor(context: Context, responder: Responder, locator: Locator) {
    this.#context = context;
    this.#responder = responder;
    this.#locator = locator;
    this.repeats = new Repeats(context.ledger);
    this.#rules = new Map(
      sourcesOf(context.config.signals).map(([name, { rules }]) => [name, compileRules(name, rules)]),
    );
  }

  wants(detector: Detector, signal: Signal): boolean {
    return !signal.telemetry || (this.#rules.get(detector) ?? []).some((rule) => rule.asksFor(signal));
  }

  async dispatch(arrival: Arrival): Promise<Outcome> {
    const { signal, received } = arrival;
    // A clock that runs ahead must not make an alert outlive its container.
    const time = Math.min(signal.time ?? received, received);
    const expired = now() - time > this.#context.config.queue.jobTtl;
    const subjects: Subject[] = expired ? [{ outcome: 'expired' }] : await this.#subjectsOf(arrival, time);
    const outcomes = await Promise.all(subjects.map((subject) => this.#decide(arrival, subject, time)));
    return outcomes.find(({ incident }) => incident) ?? (outcomes[0] as Outcome);
  }

  async #subjectsOf({ signal, since }: Arrival, time: number): Promise<Subject[]> {
    const hits = await this.#locator.locate(signal.aim, since, signal.severity === 'critical');
    if (!Array.isArray(hits)) return [this.#withDeath(signal, hits, time)];
    return Promise.all(
      hits.map(async ({ instance, end, paired }): Promise<Subject> => {
        const { name, workload } = instance;
        if (isSuccessor(instance, time)) return this.#withDeath(signal, { name, outcome: 'replaced' }, time);
        const target = await this.#context.inventory.targetOf(instance).catch((error: unknown) => messageOf(error));
        if (typeof target === 'string')
          return this.#withDeath(signal, { name, outcome: 'unknown-target', reason: target }, time);
        const dying =
          target.paused || signal.killed?.pid === target.main.pid || readStat(target.main.pid)?.state === 't';
        if (signal.killed && workload.trap && dying)
          await settle(() => this.#responder.holderOf(target) !== undefined, DEATH_WAIT_MS);
        return this.#withDeath(signal, { name, target, end, paired }, time);
      }),
    );
  }

  /** An alert that was on its way when its instance died belongs to that death's incident. */
  #withDeath({ aim }: Signal, subject: Subject, time: number): Subject {
    if (subject.outcome === 'ambiguous-target') return subject;
    const death = this.#responder.live.findLast(({ incident, hold, joinable }) => {
      const { target, causes, opened } = incident;
      if (
        !joinable ||
        !hold ||
        !target ||
        !(endingOf(incident) === 'kill' || causes.some(({ cause }) => cause === 'trap'))
      )
        return false;
      return subject.target
        ? instanceKey(subject.target) === instanceKey(target)
        : isAimedAt(aim, opened.workload, target) && !isSuccessor(target, time);
    });
    return death
      ? {
          end: subject.end,
          paired: subject.paired,
          name: death.incident.opened.workload,
          target: death.incident.target,
          death,
        }
      : subject;
  }

  /** The latest word on an identity stands, so this is done in the order of arrival. No rule is needed. */
  raiseRisk({ signal, received }: Arrival): void {
    const { ledger, config } = this.#context;
    const { principal, session, token, risk, riskForMs } = signal;
    const { riskFor = 0, merge = 0 } = config.signals.generic ?? {};
    const expires = Math.min(signal.time ?? received, received) + (riskForMs ?? riskFor);
    const stands = ([key]: [string, unknown]): boolean => {
      const mark = ledger.restraints.risks.get(key);
      return (
        mark?.risk === risk && Math.abs((mark?.expires ?? 0) - expires) < Math.min(merge, (expires - received) / 10)
      );
    };
    if (risk !== undefined && expires > received && !partsOf(signal).every(stands))
      void ledger.record({ type: 'risk.set', principal, session, token, risk, expires: formatTime(expires) });
  }

  async #decide(arrival: Arrival, subject: Subject, time: number): Promise<Outcome> {
    const { detector, signal } = arrival;
    const { target, name, end, outcome } = subject;
    const identity = partsOf(signal)
      .map(([key]) => key)
      .join();
    const about = outcome === 'expired' ? '' : target ? instanceKey(target) : identity;
    const sightings = about ? this.#sightings.note(about, detector, signal, time) : [];
    const workload = target && name;
    const rule = about
      ? this.#rules.get(detector)?.find((each) => each.matches({ signal, time, workload, end, sightings }))
      : undefined;
    const key = sha256(JSON.stringify([kindOf(detector, signal), about, outcome, rule?.label]));
    const mergeMs = this.#context.config.signals[detector]?.merge ?? 0;
    const [first, repeat] = this.repeats.merge(key, mergeMs, () => this.#act(arrival, subject, rule, about !== ''));
    return repeat ? { ...(await first), outcome: 'merged' } : first;
  }

  async #act(arrival: Arrival, subject: Subject, rule: SignalRule | undefined, aimed: boolean): Promise<Outcome> {
    const { ledger, config } = this.#context;
    const { signal, bytes } = arrival;
    const { target, death } = subject;
    const acts =
      (rule !== undefined && rule.tier !== 'routine') || (death !== undefined && signal.killed !== undefined);
    const outcome = acts
      ? 'acted'
      : aimed && (target || signal.aim.kind === 'none')
        ? 'no-rule'
        : (subject.outcome ?? 'no-rule');
    const reason = subject.reason
      ? clip(subject.reason, 300)
      : acts && signal.aim.kind !== 'none'
        ? subject.outcome
        : undefined;
    const entry: SignalEntry = { ...toEntry(arrival, subject), outcome, reason, rule: rule?.label, tier: rule?.tier };
    if (!acts) return { signal: await ledger.record(entry), outcome, reason };

    const wanted = rule?.contain ?? [];
    // Between two workloads either may be the victim, so containment needs a rule that says which end it means.
    const contain = subject.paired && !rule?.when.end ? wanted.filter((action) => !needsWorkload(action)) : wanted;
    const asked = {
      instance: target && instanceKey(target),
      contain,
      withheld: contain.length < wanted.length ? 'both-ends' : undefined,
      dryRun: rule?.dryRun || undefined,
    };
    return ledger.keepingPlace(async () => {
      const id = await ledger.record({ ...entry, asked });
      const trigger = triggerOf(config, { ...entry, asked }, id, target, bytes);
      const ended = death?.joinable && !death.hold?.active ? death : undefined;
      const live = ended
        ? await this.#responder.addTo(ended, trigger).then(() => ended)
        : await this.#responder.respond(trigger);
      if (signal.killed) death?.stopLingering();
      return { signal: id, outcome, reason, incident: live.incident.id };
    });
  }
}

/** The same for alerts that say the same, whenever they came and from whichever port. */
export function kindOf(detector: Detector, { time: _, trace: __, killed, aim, ...rest }: Signal): string {
  const at = aim.kind === 'addresses' ? [aim.source.address, aim.destination.address] : aim;
  return JSON.stringify([detector, at, killed !== undefined, rest]);
}

function toEntry(
  { detector, signal, raw, received }: Arrival,
  { name, target }: Subject,
): Omit<SignalEntry, 'outcome'> {
  const { time, severity, risk, category, tags, trace, principal, session, token, aim } = signal;
  return {
    ...{ type: 'signal', detector, severity, risk, category, trace, principal, session, token, raw },
    sourceTime: time === undefined ? undefined : formatTime(time),
    received: formatTime(received),
    name: signal.name,
    tags: tags?.length ? tags : undefined,
    killed: signal.killed && true,
    workload: name ?? (aim.kind === 'workload' ? aim.name : undefined),
    container: target?.container
      ? target.id
      : aim.kind === 'container'
        ? aim.id
        : 'container' in aim
          ? aim.container
          : undefined,
    pod: target?.container?.pod ?? ('pod' in aim ? aim.pod : undefined),
    addresses: aim.kind === 'addresses' ? [aim.source.address, aim.destination.address] : undefined,
  };
}
