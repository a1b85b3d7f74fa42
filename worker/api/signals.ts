import { within } from '../../core/clock.js';
import type { Callers } from '../../core/config/callers.js';
import type { Intake, Refusal } from '../signals/intake.js';
import { MAX_ALERT_BYTES } from '../signals/signal.js';
import { type Endpoint, problem } from './endpoint.js';

/** A generic sender is told what came of its signal, if that is known this soon. */
export const OUTCOME_WAIT_MS = 250;

const STATUS: Record<Refusal, number> = {
  unauthenticated: 401,
  'too-large': 413,
  'not-json': 400,
  malformed: 400,
  rate: 429,
};

export function signalsEndpoint(intake: Intake, detector: 'falco' | 'generic', callers: Callers): Endpoint {
  return {
    callers,
    maxBytes: MAX_ALERT_BYTES,
    refused: (reason, why) => void intake.refuse(detector, reason, why),
    async serve({ body }) {
      const receipt = intake.take(detector, body);
      if ('refused' in receipt) return problem(STATUS[receipt.refused], receipt.refused, receipt.problem);
      // Falco sends its next alert only after this answer, and does not read it.
      const outcome = detector === 'generic' && receipt.handled && (await within(OUTCOME_WAIT_MS, receipt.handled));
      return { status: 202, json: outcome || { outcome: 'stored' } };
    },
  };
}
