import { CustosError } from '../../core/errors.js';
import type { Target } from '../../recorder/entries/worker.js';
import { freeze, isStillHeld, MAX_FREEZE_MS, membersOf, settle, thaw } from '../host/hold.js';

/** Freezes a target for good, or confirms that it is frozen. */
export async function pause(target: Target): Promise<void> {
  if (!(await freeze(target)).complete)
    throw new CustosError(
      'CONTAINMENT_FAILED',
      `some task had not frozen after ${MAX_FREEZE_MS} ms. The rest stay paused until "custos resume"`,
    );
}

export async function unpause(target: Target): Promise<void> {
  thaw({ ...target, paused: false });
  if (!(await settle(() => membersOf(target).length === 0 || !isStillHeld(target), MAX_FREEZE_MS)))
    throw new CustosError('CONTAINMENT_FAILED', `${target.id} is still frozen`);
}
