// What an operator can see of the containment that still stands, and how it is taken back.
import { formatTime, now } from '../../core/clock.js';
import { CustosError } from '../../core/errors.js';
import type { Identified } from '../../recorder/entries/common.js';
import type { Context } from '../context.js';
import { keeperOf } from '../host/networks.js';
import { bootId, instanceKey, isRunning } from '../host/processes.js';
import { type Confinement, confinements, lookAround } from '../incidents/confinement.js';
import type { Responder } from '../incidents/responder.js';
import { type Mark, scopeOf } from '../incidents/restraints.js';
import { isContainer } from '../signals/locate.js';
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

export async function listRestraints({ ledger: { restraints }, inventory }: Context): Promise<Restraint[]> {
  await lookAround(restraints, inventory);
  restraints.prune(now());
  const confined = confinements(restraints, inventory).map(
    ({ kind, workload, instance, by }): Restraint => ({ kind, workload, id: instance.id, incident: by.incident }),
  );
  const raised = [...restraints.risks.values()].filter(({ risk }) => risk !== 0);
  return [...confined, ...[...restraints.revoked.values(), ...raised].map(describeMark)];
}

/** The instances that bear the workload's name now, and those that did when they were confined. */
async function meantBy(context: Context, order: Named): Promise<Confinement['instance'][]> {
  const { ledger, inventory, config } = context;
  const earlier = confinements(ledger.restraints, inventory)
    .filter(({ workload, instance }) => workload === order.workload && isContainer(instance, order.container))
    .map(({ instance }) => instance);
  if (earlier.length === 0) requireWorkload(config, order.workload);
  const current = await instancesFor(context, order).catch((error: unknown) => {
    if (earlier.length === 0) throw error;
    return [];
  });
  return [...new Map([...current, ...earlier].map((each) => [instanceKey(each), each])).values()];
}

/** Reconnects and thaws a workload's instances. What someone else has paused stays so. */
export async function resume(context: Context, responder: Responder, order: Named): Promise<Resumed[]> {
  const { ledger } = context;
  const { restraints } = ledger;
  const resumed: Resumed[] = [];
  for (const instance of await meantBy(context, order)) {
    const key = instanceKey(instance);
    await responder.holderOf(instance)?.hold?.released;
    restraints.prune(now());
    const isolation =
      restraints.isolationOf(instance) ??
      [...restraints.isolated.values()].find(({ target }) => instanceKey(target) === key);
    const main = (isolation?.network && keeperOf(isolation.network)) ?? instance.main;
    // An isolation that failed half-way is not listed, so the rules are looked for in any case.
    const hadRules = isRunning(main) && (await reconnect({ boot: bootId(), main }, isolation !== undefined));
    const undone = hadRules ? ['isolate'] : [];
    const pause = restraints.paused.get(key);
    if (pause) {
      if (responder.holderOf(instance))
        throw new CustosError('TARGET_REFUSED', `${order.workload} is being captured. Try again in a moment.`);
      await unpause(pause.target);
      undone.push('pause');
    }
    if (!isolation && undone.length === 0) continue;
    await ledger.record({
      type: 'resumed',
      workload: order.workload,
      instance: key,
      network: isolation?.network?.inode,
      undone,
      operator: order.operator,
      incident: (pause ?? isolation)?.incident,
    });
    resumed.push({ workload: order.workload, id: instance.id, undone });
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
