import { parseTime } from '../../core/clock.js';
import { noticeKey } from '../../queue/notices.js';
import type { Identified } from '../../recorder/entries/common.js';
import type { Target, WorkerEntry } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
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

/** An instance that is paused, isolated or both, until it is resumed or ends. */
export interface Confined {
  readonly workload: string;
  readonly target: Target;
  readonly incident: string;
  readonly actions: ReadonlySet<string>;
  readonly seq: number;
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
  readonly confined = new Map<string, Confined>();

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
    else if (entry.type === 'resumed') this.confined.delete(entry.instance);
    else if (entry.type === 'action.done' && ['pause', 'isolate'].includes(entry.action) && incident?.target) {
      const { id, target, opened } = incident;
      const earlier = this.confined.get(instanceKey(target));
      this.confined.set(instanceKey(target), {
        workload: opened.workload ?? '',
        target,
        incident: id,
        actions: new Set([...(earlier?.actions ?? []), entry.action]),
        seq: earlier?.seq ?? seq,
      });
    }
  }

  /** Forgets what has expired or ended. */
  prune(time: number): void {
    for (const marks of [this.revoked, this.risks])
      for (const [key, { expires }] of marks) if (expires <= time) marks.delete(key);
    for (const [key, { target }] of this.confined)
      if (target.boot !== bootId() || !isRunning(target.main)) this.confined.delete(key);
  }

  /** The first record that something still standing rests on. */
  since(time: number): number {
    this.prune(time);
    const all = [...this.revoked.values(), ...this.risks.values(), ...this.confined.values()];
    return all.reduce((first, { seq }) => Math.min(first, seq), Number.POSITIVE_INFINITY);
  }
}
