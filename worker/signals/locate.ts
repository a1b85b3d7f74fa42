import { within } from '../../core/clock.js';
import { suggest } from '../../core/suggest.js';
import type { Pod, Unaimed } from '../../recorder/entries/signals.js';
import type { Container } from '../../recorder/entries/worker.js';
import { instanceKey } from '../host/processes.js';
import type { Instance, Inventory } from '../inventory.js';
import { isGenerated } from '../runtimes/target.js';
import { AddressBook } from './addresses.js';
import type { Aim } from './signal.js';

/** A shorter one could be the start of a container that is no workload. */
export const MIN_ID_PREFIX = 12;
/** What the other runtimes have said is used after this long, if one is slow. */
export const SLOW_RUNTIME_MS = 250;
const ADDRESS_AGE_MS = 1000;

export interface Hit {
  readonly instance: Instance;
  readonly end?: 'source' | 'destination' | undefined;
  /** The other end of its connection is a workload too, even if it cannot be told which. */
  readonly paired?: boolean | undefined;
}

export interface Missed {
  readonly outcome: Unaimed;
  readonly reason?: string | undefined;
}

interface Described {
  readonly id: string;
  readonly container?: Container | undefined;
}

export function isContainer({ id, container }: Described, given: string | undefined): boolean {
  if (given === undefined) return true;
  const byPrefix = given.length >= MIN_ID_PREFIX && isGenerated(id) && id.startsWith(given);
  // Someone may have named a container after another's id.
  const byName = container?.name === given && !/^[0-9a-f]{12,}$/.test(given);
  return container !== undefined && (id === given || byPrefix || byName);
}

export function isInPod({ container }: Described, { namespace, name, uid }: Pod): boolean {
  const its = container?.pod;
  return its?.namespace === namespace && its.name === name && (!uid || !its.uid || its.uid === uid);
}

/** Whether an aim names this instance of the workload `name`. Addresses name none by themselves. */
export function isAimedAt(aim: Aim, name: string | undefined, instance: Described): boolean {
  if (aim.kind === 'container') return isContainer(instance, aim.id);
  if (aim.kind === 'pod')
    return isInPod(instance, aim.pod) && isContainer(instance, aim.container) && (aim.workload ?? name) === name;
  return aim.kind === 'workload' && aim.name === name && isContainer(instance, aim.container);
}

/** From what an alert names to the running instance that it means. */
export class Locator {
  readonly addresses: AddressBook;
  readonly #inventory: Inventory;

  constructor(inventory: Inventory) {
    this.#inventory = inventory;
    this.addresses = new AddressBook(inventory);
  }

  /** One hit or, for a connection between two workloads, two. `since` is when the alert came, on the monotonic clock. */
  async locate(aim: Aim, since: number, urgent: boolean): Promise<Hit[] | Missed> {
    const inventory = this.#inventory;
    if (aim.kind === 'host' || aim.kind === 'none') return { outcome: aim.kind === 'host' ? 'host' : 'no-target' };
    if (aim.kind === 'workload') {
      if (!inventory.names.includes(aim.name))
        return {
          outcome: 'unknown-target',
          reason: `there is no such workload. ${suggest(aim.name, inventory.names)}`,
        };
      await inventory.refresh(aim.name, since, urgent);
      return judge(this.#search(aim, since), inventory.problemOf(aim.name));
    }
    // A generated id is never given to another container, so one that is known needs no question.
    const settled = aim.kind === 'container' && /^[0-9a-f]+$/.test(aim.id);
    const fresh = aim.kind === 'addresses' ? since - ADDRESS_AGE_MS : since;
    if (!settled) await within(SLOW_RUNTIME_MS, inventory.refreshAll(fresh, urgent));
    let found = this.#search(aim, since);
    if (found.length === 0) {
      const asking = inventory.refreshAll(since, urgent);
      await within(SLOW_RUNTIME_MS, asking);
      found = this.#search(aim, since);
      if (found.length === 0) found = await asking.then(() => this.#search(aim, since));
    }
    return judge(found, undefined);
  }

  #search(aim: Aim, since: number): Hit[] {
    if (aim.kind !== 'addresses')
      return this.#inventory.known((each) => isAimedAt(aim, each.name, each)).map((instance) => ({ instance }));
    return (['source', 'destination'] as const).flatMap((end) =>
      this.addresses.at(aim[end], aim.protocol, since).map((instance) => ({ instance, end })),
    );
  }
}

function judge(hits: Hit[], problem: string | undefined): Hit[] | Missed {
  if (hits.length === 0) return { outcome: 'unknown-target', reason: problem };
  const alone = hits.filter((hit) => hits.filter(({ end }) => end === hit.end).length === 1);
  if (alone.length === 0) return { outcome: 'ambiguous-target', reason: `${hits.length} running instances match` };
  const [first, second] = alone as [Hit, Hit?];
  const distinct = second && instanceKey(first.instance) === instanceKey(second.instance) ? [first] : alone;
  return distinct.map((hit) => ({
    ...hit,
    paired: hits.some(({ instance }) => instanceKey(instance) !== instanceKey(hit.instance)),
  }));
}
