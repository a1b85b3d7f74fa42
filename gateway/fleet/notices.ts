import { z } from 'zod';
import { now } from '../../core/clock.js';
import { recall, remember } from '../../queue/nats/memory.js';
import { type Notices, noticesSchema } from '../../queue/notices.js';

const HERE = '';

/** What every worker has said about identities, as one set of notices. It outlasts a restart while NATS is down. */
export class FleetNotices {
  /** Whether several workers gave one identity a risk, at the last merge. */
  overlaps = false;
  readonly #path: string;
  readonly #byWorker: Map<string, Notices>;

  constructor(path: string, local: Notices) {
    this.#path = path;
    this.#byWorker = new Map(Object.entries(recall(path, z.record(z.string(), noticesSchema)) ?? {}));
    this.#byWorker.set(HERE, local);
  }

  /** Without a `worker`, they are from the shared data folder. Gives whether they can change anything. */
  set(notices: Notices, worker = HERE): boolean {
    const isEmpty = Object.keys(notices.revoked).length + Object.keys(notices.risks).length === 0;
    if (isEmpty) return this.#byWorker.delete(worker);
    this.#byWorker.set(worker, notices);
    return true;
  }

  save(): void {
    remember(this.#path, Object.fromEntries([...this.#byWorker].filter(([worker]) => worker !== HERE)));
  }

  /** The longest revocation and the highest risk win. The `neighbour` is heard through its files, which are never behind. */
  merged(neighbour: string | undefined): Notices {
    const [time, revoked, risks] = [now(), new Map<string, number>(), new Map<string, [number, number]>()];
    this.overlaps = false;
    for (const [worker, notices] of this.#byWorker) {
      if (worker === neighbour) continue;
      for (const [key, expires] of Object.entries(notices.revoked))
        if (expires > Math.max(time, revoked.get(key) ?? 0)) revoked.set(key, expires);
      for (const [key, [risk, expires]] of Object.entries(notices.risks)) {
        const [known = -1, until = 0] = risks.get(key) ?? [];
        this.overlaps ||= known >= 0 && expires > time;
        if (expires > time && (risk > known || (risk === known && expires > until))) risks.set(key, [risk, expires]);
      }
    }
    return { revoked: Object.fromEntries(revoked), risks: Object.fromEntries(risks) };
  }
}
