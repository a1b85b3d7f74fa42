import { BlockList, isIP } from 'node:net';
import type { Subnet } from '../../core/config/gateway.js';

const MAX_HOPS = 32;

/** An IPv4 address that came through an IPv6 socket, as itself. */
export function plainAddress(address: string | undefined): string {
  return address?.startsWith('::ffff:') && address.includes('.') ? address.slice(7) : (address ?? '');
}

export function isLoopback(address: string): boolean {
  return address === '::1' || address.startsWith('127.');
}

/** The proxies whose word about a client is taken. */
export class TrustedProxies {
  readonly #list: BlockList | undefined;

  constructor(subnets: readonly Subnet[]) {
    this.#list = subnets.length > 0 ? new BlockList() : undefined;
    for (const { address, bits } of subnets) this.#list?.addSubnet(address, bits, familyOf(address));
  }

  has(address: string): boolean {
    return this.#list?.check(address, familyOf(address)) ?? false;
  }

  /** The client behind a trusted `peer`: the last address in `X-Forwarded-For` that is not itself trusted. */
  clientBehind(peer: string, forwardedFor: string | string[] | undefined): string {
    let client = peer;
    for (const hop of String(forwardedFor ?? '')
      .split(',')
      .slice(-MAX_HOPS)
      .reverse()) {
      const address = plainAddress(
        hop
          .trim()
          .replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2')
          .toLowerCase(),
      );
      if (!isIP(address)) break;
      client = address;
      if (!this.has(address)) break;
    }
    return client;
  }
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}
