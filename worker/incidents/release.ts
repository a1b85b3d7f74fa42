import { formatTime, now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import { clip } from '../../core/text.js';
import type { Step, Target } from '../../recorder/entries/worker.js';
import { containmentOf, type Incident } from '../../recorder/incidents.js';
import { kill } from '../containment/kill.js';
import { pause } from '../containment/pause.js';
import type { Context } from '../context.js';
import { thaw } from '../host/hold.js';

/** The ways in which a hold ends, strongest first. */
export type Ending = 'kill' | 'pause' | 'thaw';

export function endingFor(actions: readonly string[]): Ending {
  return actions.includes('kill') ? 'kill' : actions.includes('pause') ? 'pause' : 'thaw';
}

export function endingOf(incident: Incident): Ending {
  return endingFor(containmentOf(incident));
}

/** The record of how a hold ended. */
export function outcomeOf(action: Ending, by: 'worker' | 'guard', at: string, failure?: string): Step {
  const reason = failure && clip(failure, 500);
  if (action === 'pause') {
    const note = by === 'guard' ? 'by the guard' : undefined;
    return reason ? { type: 'action.failed', action, at, note, reason } : { type: 'action.done', action, at, note };
  }
  if (reason) return { type: 'release.failed', action, at, reason };
  return action === 'kill' ? { type: 'contained', action, at, by } : { type: 'thawed', at, by };
}

/** Kills, pauses or thaws, confirms it, and records it. A kill is sent before this first waits. */
export async function endHold({ ledger, guard, logger }: Context, incident: Incident, ending: Ending): Promise<void> {
  const target = incident.target as Target;
  let failure: string | undefined;
  try {
    if (ending === 'kill') {
      const dying = kill(target);
      guard.tell('untrace', { target, now: false });
      await dying;
      // Under kill-first it was contained when it was struck, and has only now been let die.
      if (incident.times.contained) return;
    } else if (ending === 'pause') await pause(target);
    else thaw(target);
  } catch (error) {
    failure = messageOf(error);
    logger.error({ incident: incident.id }, `the ${ending} of ${incident.opened.workload} failed: ${failure}`);
  }
  void ledger.step(incident, outcomeOf(ending, 'worker', formatTime(now()), failure));
}
