// What an operator can see of the containment that still stands, and how it is taken back.
import { formatTime, now } from '../../core/clock.js';
import { CustosError } from '../../core/errors.js';
import type { Identified } from '../../recorder/entries/common.js';
import type { Context } from '../context.js';
import { instanceKey } from '../host/processes.js';
import type { Responder } from '../incidents/responder.js';
import { type Mark, type Restraints, scopeOf } from '../incidents/restraints.js';
import { instancesFor, type Named, requireWorkload } from '../triggers/operator.js';
import { reconnect } from './isolate.js';
import { unpause } from './pause.js';

/** What `custos restraints --json` prints. */
export interface Restraint extends Identified {
  readonly kind: 'paused' | 'isolated' | 'revoked' | 'risk';
  readonly workload?: string;
  readonly id?: string;
  readonly scope?: string;
  readonly risk?: number | undefined;
  readonly incident?: string | undefined;
  readonly expires?: string;
}

export interface Resumed {
  readonly workload: string;
  readonly id: string;
  readonly undone: readonly string[];
}

export function describeMark({ identity, whole, risk, incident, expires }: Mark): Restraint {
  return {
    kind: risk === undefined ? 'revoked' : 'risk',
    scope: scopeOf(identity),
    principal: whole.principal,
    ...identity,
    risk,
    incident,
    expires: formatTime(expires),
  };
}

export function listRestraints(restraints: Restraints): Restraint[] {
  restraints.prune(now());
  const confined = [...restraints.confined.values()].flatMap(({ workload, target, incident, actions }) =>
    [...actions].map(
      (action): Restraint => ({ kind: action === 'pause' ? 'paused' : 'isolated', workload, id: target.id, incident }),
    ),
  );
  return [...confined, ...[...restraints.revoked.values(), ...restraints.risks.values()].map(describeMark)];
}

/** Reconnects and thaws a workload's instances. What someone else has paused stays so. */
export async function resume(context: Context, responder: Responder, order: Named): Promise<Resumed[]> {
  const { ledger, inventory, config } = context;
  requireWorkload(config, order.workload);
  const resumed: Resumed[] = [];
  for (const instance of await instancesFor(context, order)) {
    const key = instanceKey(instance);
    await responder.holderOf(instance)?.hold?.released;
    const confined = ledger.restraints.confined.get(key);
    const target = confined?.target ?? (await inventory.targetOf(instance));
    // A pod's network outlives the container that was isolated in it, so the rules are looked for in any case.
    const undone = (await reconnect(target)) ? ['isolate'] : [];
    if (confined?.actions.has('pause')) {
      if (responder.holderOf(instance))
        throw new CustosError('TARGET_REFUSED', `${order.workload} is being captured. Try again in a moment.`);
      await unpause(target);
      undone.push('pause');
    }
    if (!confined && undone.length === 0) continue;
    await ledger.record({
      type: 'resumed',
      workload: order.workload,
      instance: key,
      undone,
      operator: order.operator,
      incident: confined?.incident,
    });
    resumed.push({ workload: order.workload, id: target.id, undone });
  }
  return resumed;
}

/** Ends each revocation that has all that is named, and gives them. So a principal's include those of its tokens and sessions. */
export async function lift({ ledger, notices }: Context, named: Identified, operator: string): Promise<Restraint[]> {
  const valuesOf = ({ principal, session, token }: Identified): unknown[] => [
    principal?.iss,
    principal?.sub,
    session,
    token,
  ];
  const isMeant = ({ whole }: Mark): boolean =>
    valuesOf(named).every((value, index) => value === undefined || value === valuesOf(whole)[index]);
  ledger.restraints.prune(now());
  const marks = [...ledger.restraints.revoked.values()].filter(isMeant);
  await Promise.all(marks.map(({ identity }) => ledger.record({ type: 'revocation.lifted', ...identity, operator })));
  await notices.publish();
  return marks.map(describeMark);
}
