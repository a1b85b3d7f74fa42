import { LRUCache } from 'lru-cache';
import { formatTime, monotonic, now, parseTime, within } from '../../core/clock.js';
import { containmentOf } from '../../recorder/incidents.js';
import type { Context } from '../context.js';
import { instanceKey } from '../host/processes.js';
import type { Live } from '../incidents/live.js';
import type { Responder } from '../incidents/responder.js';
import type { Instance } from '../inventory.js';
import { missOf } from '../runtimes/target.js';
import type { Removal } from './review.js';

/** A full capture that ended this recently is not taken again for a removal. */
export const FRESH_MS = 30_000;
const MAX_REMEMBERED = 2000;

/** Puts the capture of a suspected pod before its removal. */
export class Sequencer {
  readonly #context: Context;
  readonly #responder: Responder;
  /** For each instance: until when its last capture serves, and when it was last captured for a removal. */
  readonly #freshUntil = new LRUCache<string, number>({ max: MAX_REMEMBERED });
  readonly #served = new LRUCache<string, number>({ max: MAX_REMEMBERED });

  constructor(context: Context, responder: Responder) {
    this.#context = context;
    this.#responder = responder;
    const { ledger } = context;
    ledger.listen((entry) => {
      const target = entry.type === 'capture.finished' && entry.bytes > 0 && ledger.open.get(entry.incident)?.target;
      if (target) this.#freshUntil.set(instanceKey(target), parseTime(entry.at) + FRESH_MS);
    });
  }

  /** Waits for the captures of a pod's instances until `deadline`, on the monotonic clock. */
  async sequence(
    removal: Removal,
    instances: readonly Instance[],
    deadline: number,
  ): Promise<'passed' | 'held' | { busy: string }> {
    const found = await Promise.allSettled(instances.map((instance) => this.#captureOf(instance, removal)));
    const lives = found.flatMap((each) => (each.status === 'fulfilled' && each.value) || []);
    const failure = found.find((each) => each.status === 'rejected' && missOf(each.reason).kind !== 'absent');
    // One container that cannot be captured must not cut short the capture of the others.
    if (lives.length === 0 && failure?.status === 'rejected') throw failure.reason;
    if (lives.length === 0) return 'passed';
    await within(Math.max(0, deadline - monotonic()), Promise.all(lives.map(({ hold }) => hold?.released)));
    const open = lives.find(({ hold }) => hold && !hold.over);
    const { pod, operation, user } = removal;
    await Promise.all(
      lives.map(({ incident }) =>
        this.#context.ledger.record({ type: 'admission', pod, operation, user, allowed: !open, incident: incident.id }),
      ),
    );
    return open
      ? { busy: `Custos is preserving evidence from this pod (incident ${open.incident.id}). Try again in a moment.` }
      : 'held';
  }

  /** The incident that a removal must wait for: one that holds the instance already, or a new one if it is under suspicion. */
  async #captureOf(instance: Instance, { operation, user }: Removal): Promise<Live | undefined> {
    const { ledger, inventory } = this.#context;
    const { name, workload } = instance;
    const key = instanceKey(instance);
    if (workload.release === 'containment-priority') return undefined;
    const holder = this.#responder.holderOf(instance);
    const suspected = ledger.suspectedAt(name, instance) ?? 0;
    if (holder) {
      this.#served.set(key, now() + workload.window);
      return holder;
    }
    if (now() - suspected >= workload.suspicion || this.#isBeingEvicted(key)) return undefined;
    // A client that was refused comes back, and must then get through however long it took.
    if (now() < (this.#freshUntil.get(key) ?? 0) || suspected <= (this.#served.get(key) ?? 0)) return undefined;
    const target = await inventory.targetOf(instance);
    const live = await this.#responder.respond({
      ...{ name, workload, target, tier: 'full', severity: 'critical', identity: undefined },
      cause: {
        cause: 'kubernetes',
        detail: `${operation} by ${user ?? 'an unknown user'}`,
        signalled: formatTime(now()),
        contain: [],
      },
    });
    this.#served.set(key, now());
    return live;
  }

  /** Our own eviction comes back to us as a review, and its rule has chosen the tier already. */
  #isBeingEvicted(key: string): boolean {
    return this.#responder.live.some(
      ({ incident }) =>
        incident.target && instanceKey(incident.target) === key && containmentOf(incident).includes('evict'),
    );
  }
}
