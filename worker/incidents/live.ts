import { within } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import type { Cause, IncidentStatus, Missing } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import { Actions } from '../containment/actions.js';
import type { Context } from '../context.js';
import { instanceKey } from '../host/processes.js';
import type { Hold } from './hold.js';
import type { RequestEvidence } from './requests.js';
import { ALERTS, closeIncident, FLOWS, sealStaged, stagingOf, statusOf } from './sealing.js';
import { MAX_CAUSES } from './unanswered.js';

/** Of alerts copied into one incident. Each is in its batch as well. */
export const MAX_COPIED_BYTES = 1024 * 1024;

export interface LiveSettings {
  readonly context: Context;
  readonly requests: RequestEvidence;
  readonly incident: Incident;
  readonly hold: Hold | undefined;
  /** How long it stays open, with nothing to do, for further signals. */
  readonly lingerMs: number;
  readonly stop: AbortSignal;
}

/** An incident from its first record to its last. */
export class Live {
  readonly incident: Incident;
  readonly hold: Hold | undefined;
  /** Resolves when the incident has closed, or has been left for the next start. */
  readonly closed: Promise<void>;
  joinable = true;
  readonly #settings: LiveSettings;
  readonly #actions: Actions;
  readonly #alerts: Buffer[] = [];
  #alertBytes = 0;
  #endLinger: () => void = () => {};

  constructor(settings: LiveSettings) {
    const { context, incident, hold, stop } = settings;
    this.incident = incident;
    this.hold = hold;
    this.#settings = settings;
    this.#actions = new Actions(context, incident, hold, stop);
    hold?.thawAfter(() => this.#actions.isolating);
    for (const cause of incident.causes) this.#actions.take(cause);
    this.closed = this.#conclude().catch((error: unknown) =>
      context.logger.error({ incident: incident.id, err: error }, 'the incident stays open until the next start'),
    );
  }

  /** Resolves once the workload has been released, and each action that is due has been taken. */
  async contained(): Promise<void> {
    await this.hold?.released;
    await this.#actions.settled();
  }

  /** What the capture has got by its release. Sealing comes later, and can still fall short. */
  captured(): IncidentStatus {
    const { incident } = this;
    if (incident.opened.tier !== 'full') return 'failed';
    const cut = incident.times.captured ? [] : [{ part: 'capture', reason: 'the release came first' }];
    return statusOf(this.#settings.context, incident, [...incident.missing, ...cut]);
  }

  attach(alert: Buffer | undefined): void {
    if (!alert || this.#alertBytes >= MAX_COPIED_BYTES) return;
    this.#alertBytes += alert.length;
    this.#alerts.push(alert, Buffer.from('\n'));
  }

  /** Resolves once the cause is on record. */
  async join(workload: string | undefined, cause: Cause, alert: Buffer | undefined): Promise<void> {
    const { ledger } = this.#settings.context;
    const { incident } = this;
    let written: Promise<unknown> | undefined;
    if (this.#actions.isNew(cause) || incident.causes.length < MAX_CAUSES) {
      written = ledger.record({ type: 'incident.joined', incident: incident.id, workload, ...cause });
      this.attach(alert);
      this.#actions.take(cause);
    } else ledger.drops.count('causes of an open incident');
    this.hold?.joined(cause.cause === 'trap');
    await written;
  }

  /** An operator has taken some containment back, so a cause that joins from now on has it done again. */
  undone(): void {
    this.#actions.forgetReversible();
  }

  /** What it was waiting for has come, or never will. */
  stopLingering(): void {
    this.#endLinger();
  }

  async #conclude(): Promise<void> {
    const { context, requests, incident, hold, lingerMs, stop } = this.#settings;
    const seal = (): Promise<Missing[]> =>
      sealStaged(context, incident.id).catch((error: unknown) => [{ part: 'sealing', reason: messageOf(error) }]);
    const ended = new Promise<void>((resolve) => {
      this.#endLinger = resolve;
    });
    const lingering = lingerMs > 0 && !stop.aborted && within(lingerMs, ended);
    await hold?.finished();
    let missing = await seal();
    await lingering;
    this.joinable = false;
    const unstaged = await this.#stageAttachments();
    if (unstaged) missing = [...unstaged, ...(await seal())];
    missing.push(...(await requests.awaitFor(incident)));
    if (!(await this.#actions.settled())) throw new Error('an action is still to be tried again');
    await closeIncident(context, incident, missing);
  }

  /** Gives what could not be staged, or undefined if there was nothing to stage. */
  async #stageAttachments(): Promise<Missing[] | undefined> {
    const { context, incident } = this.#settings;
    const { opened, target, sealed } = incident;
    const flows = target && opened.workload ? context.flows.of(opened.workload, instanceKey(target)) : [];
    const files = Object.entries({ [ALERTS]: this.#alerts.splice(0), [FLOWS]: flows }).filter(
      ([name, lines]) => lines.length > 0 && !sealed.some(({ artifact }) => artifact === name),
    );
    const missing: Missing[] = [];
    for (const [part, lines] of files) {
      await stagingOf(context, incident.id)
        .write(part, [Buffer.concat(lines)])
        .catch((error: unknown) => missing.push({ part, reason: messageOf(error) }));
    }
    return files.length > 0 ? missing : undefined;
  }
}
