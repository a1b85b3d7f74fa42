import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import type { Address } from './config/values.js';
import { CustosError, codeOf, messageOf } from './errors.js';

const CURES: Record<string, string> = {
  EADDRINUSE: 'that port is taken, by another program or another listener in this file. Choose another port',
  EACCES: 'this user may not use that port. Choose one above 1023',
  EADDRNOTAVAIL: "that is not one of this host's addresses. Correct it",
};

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** Listens, and gives the address that was bound. `field` is its place in the configuration. */
export async function listenOn(server: Server, address: Address, field: string): Promise<Address> {
  try {
    await once(server.listen({ ...address, backlog: 4096 }), 'listening');
  } catch (error) {
    const problem = CURES[codeOf(error) ?? ''] ?? messageOf(error);
    throw new CustosError('LISTEN_FAILED', `${field}: cannot listen on ${formatAddress(address)}: ${problem}.`, error);
  }
  return { host: address.host, port: (server.address() as AddressInfo).port };
}
