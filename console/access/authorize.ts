import { now, parseTime } from '../../core/clock.js';
import { classNamed } from '../../core/config/classes.js';
import { DEFAULT_CLASS } from '../../core/config/custody.js';
import type { Holding } from '../../vault/catalog.js';
import type { Custody } from '../custody.js';
import type { Request } from '../state.js';
import { isExactly, mayBeSame, type Person } from './people.js';
import type { Action } from './policy.js';
import { Refusal } from './refusal.js';

/** What an action is taken on. */
export interface Scope {
  readonly incident?: string | undefined;
  readonly class?: string | undefined;
  readonly request?: Request | undefined;
}

export function statusOf({ status, expires }: Request): Request['status'] | 'expired' {
  return (status === 'pending' || status === 'approved') && now() >= parseTime(expires) ? 'expired' : status;
}

/** This person's grant for an incident, if one is in force at this moment. */
export function grantOf({ state }: Custody, person: Person, incident: string | undefined): Request | undefined {
  const isIt = (request: Request): boolean =>
    request.action === 'evidence.read' &&
    request.incident === incident &&
    isExactly(request.by, person) &&
    statusOf(request) === 'approved';
  return [...state.tables.requests.values()].find(isIt);
}

/** Throws a refusal unless the policy allows it. */
export function authorize(custody: Custody, person: Person, action: Action, scope: Scope = {}): void {
  const { config, catalog, state, policy } = custody;
  const { request, incident = request?.incident } = scope;
  const holding = catalog.incidents.get(incident ?? '');
  const dataClass = classNamed(config, scope.class);
  const denial = policy.denial(person, action, incident, {
    workload: holding?.workload ?? '',
    tier: holding?.tier ?? '',
    class: scope.class ?? DEFAULT_CLASS,
    requested: request?.action ?? '',
    own: request !== undefined && (action === 'access.approve' ? mayBeSame : isExactly)(request.by, person),
    granted: grantOf(custody, person, incident) !== undefined,
    // A class that has left the configuration has lost its rule, and opens for nobody.
    cleared: dataClass !== undefined && (dataClass.roles?.some((role) => person.roles.includes(role)) ?? true),
    held: state.tables.holds.has(incident ?? ''),
  });
  if (!denial) return;
  const needed = dataClass
    ? `The class "${scope.class ?? DEFAULT_CLASS}" asks for one of: ${dataClass.roles?.join(', ')}`
    : `The class "${scope.class ?? DEFAULT_CLASS}" is no longer configured`;
  throw new Refusal(403, denial.rule, denial.rule === 'data-class' ? `${denial.words} ${needed}.` : denial.words);
}

/** Authorizes an action and runs it, with no other decision in between. `work` records, and only then has any effect. */
export function act<T>(
  custody: Custody,
  person: Person,
  action: Action,
  scope: Scope,
  work: () => T | Promise<T>,
): Promise<T> {
  return custody.decide(() => {
    authorize(custody, person, action, scope);
    return work();
  });
}

export function holdingOf({ catalog }: Custody, incident: string): Holding {
  const holding = catalog.incidents.get(incident);
  if (holding) return holding;
  if (catalog.unreadable)
    throw new Refusal(503, 'log-unreadable', `The console cannot read ${catalog.unreadable}. Run "custos verify".`);
  throw new Refusal(404, 'unknown', `There is no incident ${incident}. "custos incidents" lists them.`);
}
