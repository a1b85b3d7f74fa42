import { isDeepStrictEqual } from 'node:util';
import { formatTime, now } from '../../core/clock.js';
import { newId } from '../../core/ids.js';
import { formatDuration } from '../../core/words.js';
import type { Principal } from '../../recorder/entries/common.js';
import type { Approved, ConsoleEntry, Terms } from '../../recorder/entries/console.js';
import type { Custody } from '../custody.js';
import type { Request } from '../state.js';
import { act, authorize, holdingOf, statusOf } from './authorize.js';
import { isExactly, nameOf, type Person } from './people.js';
import type { Action } from './policy.js';
import { Refusal } from './refusal.js';

/** How long a request waits for its approval, and an approval for its use. */
export const LAPSE_MS = 86_400_000;
export const MAX_OPEN_REQUESTS = 100;

/** An exact action. */
export interface Asked {
  readonly action: Action;
  readonly incident?: string | undefined;
  readonly reason: string;
  readonly terms?: Terms;
}

function requestsOf({ state }: Custody, person: Person, status: Request['status']): Request[] {
  return [...state.tables.requests.values()].filter((each) => isExactly(each.by, person) && statusOf(each) === status);
}

function isFor({ action, incident, reason, terms = {} }: Asked): (request: Request) => boolean {
  return (request) =>
    isDeepStrictEqual(
      [request.action, request.incident, request.reason, request.terms],
      [action, incident, reason, terms],
    );
}

/** Records a request, unless the same one is already waiting. */
async function ask(custody: Custody, person: Person, asked: Asked): Promise<Request> {
  const waiting = requestsOf(custody, person, 'pending');
  const same = waiting.find(isFor(asked));
  if (same) return same;
  if (waiting.length >= MAX_OPEN_REQUESTS)
    throw new Refusal(429, 'too-many', `You have ${MAX_OPEN_REQUESTS} requests waiting. Revoke some.`);
  const [request, expires] = [newId(now()), formatTime(now() + LAPSE_MS)];
  await custody.record({ type: 'access.requested', request, by: nameOf(person), terms: {}, ...asked, expires });
  return requestNamed(custody, request);
}

function requestNamed({ state }: Custody, id: string): Request {
  const request = state.tables.requests.get(id);
  if (request) return request;
  throw new Refusal(404, 'unknown', `There is no request ${id}. "custos access list" lists them.`);
}

export function requestGrant(
  custody: Custody,
  person: Person,
  { incident, reason, forMs }: { incident: string; reason: string; forMs: number },
): Promise<Request> {
  return act(custody, person, 'access.request', { incident }, () => {
    holdingOf(custody, incident);
    const { maxGrant } = custody.section;
    if (forMs > maxGrant)
      throw new Refusal(
        403,
        'too-long',
        `A grant lasts at most ${formatDuration(maxGrant)} (console.maxGrant). Ask for less.`,
      );
    return ask(custody, person, { action: 'evidence.read', incident, reason, terms: { forMs } });
  });
}

/** A grant's time runs from its approval. */
export function approve(custody: Custody, person: Person, id: string): Promise<Request> {
  return answer(custody, person, 'access.approve', id, ['pending'], ({ action, terms }) => ({
    type: 'access.approved',
    expires: formatTime(now() + (action === 'evidence.read' ? Number(terms.forMs) : LAPSE_MS)),
  }));
}

/** Declines a request, or ends a grant or an approval. */
export function revoke(custody: Custody, person: Person, id: string): Promise<Request> {
  return answer(custody, person, 'access.revoke', id, ['pending', 'approved'], () => ({ type: 'access.revoked' }));
}

function answer(
  custody: Custody,
  person: Person,
  action: Action,
  id: string,
  from: readonly string[],
  entry: (request: Request) => { type: 'access.approved'; expires: string } | { type: 'access.revoked' },
): Promise<Request> {
  return custody.decide(async () => {
    authorize(custody, person, action, { request: custody.state.tables.requests.get(id) });
    const request = requestNamed(custody, id);
    const status = statusOf(request);
    if (!from.includes(status)) throw new Refusal(409, `already-${status}`, `This request is already ${status}.`);
    await custody.record({ ...entry(request), request: id, by: nameOf(person), incident: request.incident });
    return requestNamed(custody, id);
  });
}

/** This person's approval of exactly this action, if they have one to use. */
export function approvalOf(custody: Custody, person: Person, asked: Asked): Request | undefined {
  return requestsOf(custody, person, 'approved').find(isFor(asked));
}

/** `done` says whether the action may now take effect. If not, `request` is waiting for a second person. */
export interface Outcome {
  readonly done: boolean;
  readonly request: Request;
}

/**
 * Uses this person's approval of exactly this action, or else asks for one. The records that `entries`
 * gives are what uses it up, so no crash can leave an effect with an approval that is still good. Call it inside `act`.
 */
export async function twoParty(
  custody: Custody,
  person: Person,
  asked: Asked,
  entries: (approved: Approved) => [ConsoleEntry & Approved, ...ConsoleEntry[]],
): Promise<Outcome> {
  const request = approvalOf(custody, person, asked);
  if (!request) return { done: false, request: await ask(custody, person, asked) };
  const { id: approval, by, reason } = request;
  await custody.record(...entries({ approval, by, approvedBy: request.approvedBy as Principal, reason }));
  return { done: true, request: requestNamed(custody, approval) };
}
