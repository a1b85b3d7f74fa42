import { parseTime } from '../../core/clock.js';
import { noticeKey } from '../../queue/notices.js';
import type { Identified } from '../../recorder/entries/common.js';
import type { Network, Target, WorkerEntry } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import { keeperOf, networkOf } from '../host/networks.js';
import { bootId, instanceKey, isRunning } from '../host/processes.js';

/** Of revocations, and of risks. */
export const MAX_NOTICES = 10_000;

/** A revocation, or a risk. */
export interface Mark {
  /** The part that it applies to, and all that was known of whose that is. */
  readonly identity: Identified;
  readonly whole: Identified;
  readonly risk?: number | undefined;
  readonly incident?: string | undefined;
  readonly expires: number;
  readonly seq: number;
}

/** A pause or an isolation, until it is taken back or what it holds has ended. */
export interface Confined {
  readonly workload: string;
  readonly target: Target;
  readonly incident: string;
  /** Of an isolation, unless its record is from before networks were noted. */
  readonly network?: Network | undefined;
  readonly seq: number;
}

/** Whether an operator takes containment back with this entry. */
export function isUndo({ type }: WorkerEntry): boolean {
  return type === 'resumed' || type === 'revocation.lifted';
}

/** A pause that failed has stopped all that it could, and a thaw that failed has left it so. */
function leavesFrozen(entry: WorkerEntry): boolean {
  if (entry.type === 'release.failed') return entry.action === 'thaw';
  return (entry.type === 'action.done' || entry.type === 'action.failed') && entry.action === 'pause';
}

/** What an identity is known to gateways by: its token and its session, and only without either its principal. A session is that of the principal's issuer. */
export function partsOf({ principal, session, token }: Identified): [key: string, part: Identified][] {
  const parts: [string, Identified][] = [];
  if (token !== undefined) parts.push([noticeKey('token', token), { token }]);
  if (session !== undefined) parts.push([noticeKey('session', session, principal?.iss), { session, principal }]);
  else if (principal && token === undefined)
    parts.push([noticeKey('principal', principal.sub, principal.iss), { principal }]);
  return parts;
}

export function scopeOf({ token, session }: Identified): 'token' | 'session' | 'principal' {
  return token !== undefined ? 'token' : session !== undefined ? 'session' : 'principal';
}

/** The containment that outlasts its incident, as the log tells it. It reads no clock but the one it is given. */
export class Restraints {
  readonly revoked = new Map<string, Mark>();
  readonly risks = new Map<string, Mark>();
  /** By instance. */
  readonly paused = new Map<string, Confined>();
  /** By network, since the rules outlast a container and cut off all its pod. */
  readonly isolated = new Map<string, Confined>();

  /** `seq` is where a replay must begin to meet this entry, with its `incident` if it has one. */
  apply(entry: WorkerEntry, seq: number, incident: Incident | undefined): void {
    if (entry.type === 'revoked' || entry.type === 'risk.set') {
      const marks = entry.type === 'revoked' ? this.revoked : this.risks;
      const { principal, session, token } = entry;
      const risk = entry.type === 'risk.set' ? entry.risk : undefined;
      for (const [key, identity] of partsOf(entry)) {
        const expires = parseTime(entry.expires);
        // A later, shorter revocation must not cut an earlier one short.
        if (risk === undefined && (marks.get(key)?.expires ?? 0) > expires) continue;
        marks.delete(key);
        marks.set(key, { identity, whole: { principal, session, token }, risk, incident: incident?.id, expires, seq });
      }
      while (this.risks.size > MAX_NOTICES) this.risks.delete(this.risks.keys().next().value as string);
    } else if (entry.type === 'revocation.lifted') for (const [key] of partsOf(entry)) this.revoked.delete(key);
    else if (entry.type === 'resumed') {
      this.paused.delete(entry.instance);
      this.isolated.delete(entry.instance);
      if (entry.network) this.isolated.delete(entry.network);
    } else if (incident?.target) {
      const { id, target, opened } = incident;
      const confined = { workload: opened.workload ?? '', target, incident: id, seq };
      if (leavesFrozen(entry)) this.paused.set(instanceKey(target), confined);
      else if (entry.type === 'action.done' && entry.action === 'isolate')
        this.isolated.set(entry.network?.inode ?? instanceKey(target), { ...confined, network: entry.network });
    }
  }

  /** The isolation that cuts an instance off, whichever instance of its network it was meant for. Prune first. */
  isolationOf(instance: Pick<Target, 'main'>): Confined | undefined {
    if (this.isolated.size === 0) return undefined;
    return this.isolated.get(networkOf(instance.main) ?? '') ?? this.isolated.get(instanceKey(instance));
  }

  /** Forgets what has expired or ended. */
  prune(time: number): void {
    for (const marks of [this.revoked, this.risks])
      for (const [key, { expires }] of marks) if (expires <= time) marks.delete(key);
    for (const [key, { target }] of this.paused)
      if (target.boot !== bootId() || ![target.main, ...(target.members ?? [])].some(isRunning))
        this.paused.delete(key);
    for (const [key, { target, network }] of this.isolated)
      if (target.boot !== bootId() || !(network ? keeperOf(network) : isRunning(target.main)))
        this.isolated.delete(key);
  }

  /** The first record that something still standing rests on. */
  since(time: number): number {
    this.prune(time);
    const all = [this.revoked, this.risks, this.paused, this.isolated].flatMap((each) => [...each.values()]);
    return all.reduce((first, { seq }) => Math.min(first, seq), Number.POSITIVE_INFINITY);
  }
}
