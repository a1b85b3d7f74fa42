import { isDeepStrictEqual } from 'node:util';
import { clip } from '../../core/text.js';
import { act, holdingOf } from '../access/authorize.js';
import { isExactly, nameOf, type Person } from '../access/people.js';
import { Refusal } from '../access/refusal.js';
import { type Outcome, twoParty } from '../access/requests.js';
import type { Custody } from '../custody.js';
import type { LegalHold } from '../state.js';
import { configuredRetention } from './periods.js';
import { publishOrders } from './segments.js';

const MAX_HOLD_REASON = 4096;

/** An incident has one hold. A later one carries the reasons of the earlier, or ending one matter would end the other unseen. */
function reasonOver(standing: LegalHold | undefined, person: Person, reason: string): string {
  if (!standing || (standing.reason === reason && isExactly(standing.by, person))) return reason;
  return clip(`${reason}; also held by ${standing.by.sub}: ${standing.reason}`, MAX_HOLD_REASON);
}

export async function placeHold(
  custody: Custody,
  person: Person,
  incident: string,
  reason: string,
): Promise<LegalHold> {
  const placed = await act(custody, person, 'hold.place', { incident }, async () => {
    holdingOf(custody, incident);
    const all = reasonOver(custody.state.tables.holds.get(incident), person, reason);
    await custody.record({ type: 'legalhold.placed', by: nameOf(person), incident, reason: all });
    // A writer may be about to expire this incident's records. The next sweep orders again what may still go.
    await publishOrders(custody, false);
    return custody.state.tables.holds.get(incident) as LegalHold;
  });
  await custody.keeper?.settle(incident);
  return placed;
}

export function liftHold(custody: Custody, person: Person, incident: string, reason: string): Promise<Outcome> {
  const action = 'hold.lift';
  return act(custody, person, action, { incident }, () => {
    const hold = custody.state.tables.holds.get(incident);
    if (!hold)
      throw new Refusal(404, 'unknown', 'This incident is under no legal hold. "custos hold list" lists them.');
    // An approval to lift one hold does not lift a later one.
    const terms = { placed: hold.time, held: `by ${hold.by.sub}: ${hold.reason}` };
    return twoParty(custody, person, { action, incident, reason, terms }, (approved) => [
      { type: 'legalhold.lifted', ...approved, incident },
    ]);
  });
}

/** Puts the configured periods in force. */
export function changeRetention(custody: Custody, person: Person, reason: string): Promise<Outcome> {
  const action = 'retention.change';
  return act(custody, person, action, {}, () => {
    const retention = configuredRetention(custody.config);
    if (isDeepStrictEqual(retention, custody.state.retention?.inForce))
      throw new Refusal(
        409,
        'unchanged',
        'The configured retention is in force. Edit it and restart the console first.',
      );
    return twoParty(custody, person, { action, reason, terms: retention }, (approved) => [
      { type: 'retention.set', ...approved, retention },
    ]);
  });
}
