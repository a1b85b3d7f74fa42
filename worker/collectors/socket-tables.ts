import { SocketAddress } from 'node:net';
import { endianness } from 'node:os';

export const INET_TABLES = ['tcp', 'tcp6', 'udp', 'udp6', 'raw', 'raw6'] as const;

const STATES = [
  '',
  'established',
  'syn-sent',
  'syn-recv',
  'fin-wait-1',
  'fin-wait-2',
  'time-wait',
  'close',
  'close-wait',
  'last-ack',
  'listen',
  'closing',
  'syn-recv',
];
const UNIX_TYPES: Record<string, string> = { '0001': 'stream', '0002': 'datagram', '0005': 'seqpacket' };

export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

export interface SocketEntry {
  readonly protocol: string;
  readonly inode: number;
  readonly state?: string | undefined;
  readonly local?: Endpoint;
  readonly remote?: Endpoint;
  readonly sendQueue?: number;
  readonly receiveQueue?: number;
  readonly type?: string | undefined;
  readonly path?: string | undefined;
}

/** The kernel prints an address as 32-bit words in the host's byte order. */
function parseEndpoint(text = ''): Endpoint {
  const [hex = '', port = ''] = text.split(':');
  const bytes = Buffer.from(hex, 'hex');
  if (endianness() === 'LE') bytes.swap32();
  const groups = bytes.toString('hex').match(/.{4}/g)?.join(':');
  const address = bytes.length === 4 ? bytes.join('.') : new SocketAddress({ address: groups, family: 'ipv6' }).address;
  return { address: address.replace(/^::ffff:(?=.*\.)/, ''), port: Number.parseInt(port, 16) };
}

function rows(table: string): string[] {
  return table.split('\n').slice(1, -1);
}

/** Reads one of `/proc/PID/net/{tcp,udp,raw}` and their IPv6 twins. */
export function parseInet(protocol: string, table: string): SocketEntry[] {
  return rows(table).map((row) => {
    const [, local, remote, state = '', queues = '', , , , , inode] = row.trim().split(/\s+/);
    const [sendQueue = 0, receiveQueue = 0] = queues.split(':').map((hex) => Number.parseInt(hex, 16));
    return {
      protocol,
      state: STATES[Number.parseInt(state, 16)],
      local: parseEndpoint(local),
      remote: parseEndpoint(remote),
      sendQueue,
      receiveQueue,
      inode: Number(inode),
    };
  });
}

/** A path may hold a newline, so a row that does not fit is passed over. */
export function parseUnix(table: string): SocketEntry[] {
  return rows(table).flatMap((row) => {
    const [, flags, type = '', state, inode, path] =
      /^\w+: \w+ \w+ (\w+) (\w+) (\w+) +(\d+)(?: (.*))?$/.exec(row) ?? [];
    const named = flags === '00010000' ? 'listen' : state === '03' ? 'established' : 'unconnected';
    return inode === undefined
      ? []
      : [{ protocol: 'unix', type: UNIX_TYPES[type], state: named, inode: Number(inode), path }];
  });
}

/** A packet socket is how a sniffer shows. */
export function parsePacket(table: string): SocketEntry[] {
  return rows(table).map((row) => ({ protocol: 'packet', inode: Number(row.trim().split(/\s+/)[8]) }));
}
