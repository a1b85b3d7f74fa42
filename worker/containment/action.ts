import type { Acted, Cause } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import type { Context } from '../context.js';

/** One action that is due for an incident, and the cause that asked for it. */
export interface Deed {
  readonly context: Context;
  readonly incident: Incident;
  readonly cause: Cause;
  /** Fires when the worker stops. What is left undone is taken up at its next start. */
  readonly stop: AbortSignal;
}

/** Containment other than the kill and the pause, which are how a hold ends. */
export interface Containment {
  /** Where one incident may need it more than once: what this cause wants it for. */
  subjectOf?(cause: Cause): string;
  /** Resolves once it is confirmed, perhaps with a note. It may be called again after a crash. */
  perform(deed: Deed): Promise<string | undefined | Pick<Acted, 'note' | 'network'>>;
}
