import { formatTime, now } from '../../core/clock.js';
import { type Action, isDestructive } from '../../core/config/actions.js';
import { messageOf } from '../../core/errors.js';
import { clip } from '../../core/text.js';
import type { Cause } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import type { Context } from '../context.js';
import type { Containment } from './action.js';
import { evict } from './evict.js';
import { isolate } from './isolate.js';
import { revoke, revokePrincipal, revokeToken } from './revoke.js';
import { webhook } from './webhook.js';

const ACTIONS: Record<Exclude<Action, 'kill' | 'pause'>, Containment> = {
  isolate,
  evict,
  revoke,
  'revoke-token': revokeToken,
  'revoke-principal': revokePrincipal,
  webhook,
};

interface Due {
  readonly action: string;
  readonly subject: string | undefined;
}

function dueFor(cause: Cause): Due[] {
  return cause.contain.map((action) => ({
    action,
    subject: ACTIONS[action as keyof typeof ACTIONS]?.subjectOf?.(cause),
  }));
}

const keyOf = ({ action, subject }: Partial<Due>): string => `${action} ${subject}`;

/** The two moments of a hold that actions wait for. */
export interface Moments {
  readonly listed: Promise<void>;
  readonly released: Promise<void>;
}

/** Takes each action that an incident's causes were granted, once, and records how it went. */
export class Actions {
  /** The latest isolation, done or under way. */
  isolating: Promise<unknown> | undefined;
  readonly #context: Context;
  readonly #incident: Incident;
  readonly #hold: Moments | undefined;
  readonly #stop: AbortSignal;
  readonly #begun: Set<string>;
  readonly #working: Promise<boolean>[] = [];

  constructor(context: Context, incident: Incident, hold: Moments | undefined, stop: AbortSignal) {
    this.#context = context;
    this.#incident = incident;
    this.#hold = hold;
    this.#stop = stop;
    this.#begun = new Set(incident.actions.map(keyOf));
  }

  /** Whether a cause asks for anything that no earlier one has. */
  isNew(cause: Cause): boolean {
    return dueFor(cause).some((due) => !this.#begun.has(keyOf(due)));
  }

  take(cause: Cause): void {
    for (const due of dueFor(cause).filter((each) => !this.#begun.has(keyOf(each)))) {
      this.#begun.add(keyOf(due));
      if (!Object.hasOwn(ACTIONS, due.action)) continue;
      const working = this.#perform(due, cause);
      this.#working.push(working);
      if (due.action === 'isolate') this.isolating = working;
    }
  }

  /** Lets a later cause ask again for what an operator can take back. */
  forgetReversible(): void {
    for (const key of this.#begun) if (/^(isolate|revoke)/.test(key)) this.#begun.delete(key);
  }

  /** Resolves once all that has been taken has ended. False if the worker's stop cut any short. */
  async settled(): Promise<boolean> {
    return (await Promise.all(this.#working)).every(Boolean);
  }

  async #perform({ action, subject }: Due, cause: Cause): Promise<boolean> {
    const [context, incident] = [this.#context, this.#incident];
    await (isDestructive(action) ? this.#hold?.released : this.#hold?.listed);
    try {
      const done = await ACTIONS[action as keyof typeof ACTIONS].perform({
        context,
        incident,
        cause,
        stop: this.#stop,
      });
      const told = typeof done === 'object' ? done : { note: done };
      await context.ledger.step(incident, { type: 'action.done', action, subject, ...told, at: formatTime(now()) });
    } catch (error) {
      if (error === this.#stop.reason) return false;
      const reason = clip(messageOf(error), 500);
      context.logger.error({ incident: incident.id }, `${action} failed: ${reason}`);
      await context.ledger.step(incident, { type: 'action.failed', action, subject, reason, at: formatTime(now()) });
    }
    return true;
  }
}
