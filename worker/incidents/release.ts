import { formatTime, now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import { clip } from '../../core/text.js';
import type { Target } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import { kill } from '../containment/kill.js';
import type { Context } from '../context.js';
import { thaw } from '../host/hold.js';

/** Kills or thaws, confirms it, and records it. The kill is sent before this first waits. */
export async function endHold(
  { ledger, guard, logger }: Context,
  incident: Incident,
  mustKill: boolean,
): Promise<void> {
  const target = incident.target as Target;
  try {
    if (mustKill) {
      const dying = kill(target);
      guard.tell('untrace', { target, now: false });
      await dying;
      // Under kill-first it was contained when it was struck, and has only now been let die.
      if (!incident.times.contained)
        void ledger.step(incident, { type: 'contained', action: 'kill', at: formatTime(now()), by: 'worker' });
    } else {
      thaw(target);
      void ledger.step(incident, { type: 'thawed', at: formatTime(now()), by: 'worker' });
    }
  } catch (error) {
    const action = mustKill ? 'kill' : 'thaw';
    logger.error({ incident: incident.id }, `the ${action} of ${incident.opened.workload} failed: ${messageOf(error)}`);
    void ledger.step(incident, {
      type: 'release.failed',
      action,
      at: formatTime(now()),
      reason: clip(messageOf(error), 500),
    });
  }
}
