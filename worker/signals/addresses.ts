import { LRUCache } from 'lru-cache';
import { monotonic } from '../../core/clock.js';
import { descriptorsOf, hasOwnNetwork } from '../collectors/descriptors.js';
import { parseInet } from '../collectors/socket-tables.js';
import { pidsIn } from '../host/cgroups.js';
import { instanceKey, liveThread, readProc, withDescendants } from '../host/processes.js';
import type { Instance, Inventory } from '../inventory.js';
import { type End, plainAddress } from './signal.js';

/** An instance's addresses are read again after this long. */
const ADDRESSES_MS = 1000;
const MAX_REMEMBERED = 2000;

interface Network {
  readonly own: boolean;
  readonly addresses: ReadonlySet<string | undefined>;
  /** Each port in use, as `tcp 80`, and whether the instance holds it. */
  ports?: { readonly asOf: number; readonly held: ReadonlyMap<string, boolean> };
}

function readNetwork({ main }: Instance): Network {
  const tid = liveThread(main.pid);
  const own = hasOwnNetwork(tid);
  const v4 = [...(readProc(tid, 'net/fib_trie') ?? '').matchAll(/([\d.]+)\n\s+\/32 host LOCAL/g)].map(
    ([, address = '']) => address,
  );
  const v6 = (readProc(tid, 'net/if_inet6')?.match(/^[0-9a-f]{32}/gm) ?? []).map((hex) =>
    hex.replace(/(.{4})(?!$)/g, '$1:'),
  );
  // Every container has a loopback of its own, and no detector outside sees it.
  const seen = [...v4, ...v6].map(plainAddress).filter((address = '') => !own || !/^(127\.|::1$)/.test(address));
  return { own, addresses: new Set(seen) };
}

function readPorts({ main, cgroups }: Instance): Map<string, boolean> {
  const pids = cgroups?.[0] ? pidsIn(cgroups[0]) : withDescendants([main.pid]);
  const links = new Set(pids.flatMap((pid) => descriptorsOf(liveThread(pid)).descriptors.map(({ link }) => link)));
  const held = new Map<string, boolean>();
  for (const table of ['tcp', 'tcp6', 'udp', 'udp6']) {
    for (const { local, inode } of parseInet(table, readProc(liveThread(main.pid), `net/${table}`) ?? '')) {
      const port = `${table.slice(0, 3)} ${local?.port}`;
      if (inode !== 0) held.set(port, held.get(port) || links.has(`socket:[${inode}]`));
    }
  }
  return held;
}

/** Finds whose an address is, from the kernel's own tables, so that it works alike for every runtime. */
export class AddressBook {
  readonly #inventory: Inventory;
  readonly #networks = new LRUCache<string, Network>({ max: MAX_REMEMBERED, ttl: ADDRESSES_MS, ttlResolution: 0 });

  constructor(inventory: Inventory) {
    this.#inventory = inventory;
  }

  /** The instances whose own network has this address. */
  having(address: string): Instance[] {
    return this.#inventory.known(
      (instance) => this.#networkOf(instance).own && this.#networkOf(instance).addresses.has(address),
    );
  }

  /** Where a network is shared, by a pod or with the host, the port decides. `since` is how fresh that must be. */
  at({ address, port }: End, protocol: string, since: number): Instance[] {
    const candidates = this.#inventory.known((instance) => this.#networkOf(instance).addresses.has(address));
    const [first] = candidates;
    if (!first || (candidates.length === 1 && this.#networkOf(first).own && !first.container?.pod)) return candidates;
    const holds = (instance: Instance): boolean | undefined =>
      this.#portsOf(instance, since).get(`${protocol} ${port}`);
    const holders = candidates.filter(holds);
    // With the socket gone, a pod's containers are all suspects, and the host's network tells nothing.
    return holders.length > 0
      ? holders
      : candidates.filter((each) => this.#networkOf(each).own && holds(each) === undefined);
  }

  #networkOf(instance: Instance): Network {
    let network = this.#networks.get(instanceKey(instance));
    if (!network) {
      network = unlessUnreadable(() => readNetwork(instance)) ?? { own: false, addresses: new Set() };
      this.#networks.set(instanceKey(instance), network);
    }
    return network;
  }

  #portsOf(instance: Instance, since: number): ReadonlyMap<string, boolean> {
    const network = this.#networkOf(instance);
    if (!network.ports || network.ports.asOf < since)
      network.ports = { asOf: monotonic(), held: unlessUnreadable(() => readPorts(instance)) ?? new Map() };
    return network.ports.held;
  }
}

/** One workload that is ending, or is another user's, must not keep the others from being found. */
function unlessUnreadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
