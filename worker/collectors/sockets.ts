import { readFile } from 'node:fs/promises';
import { codeOf } from '../../core/errors.js';
import type { Collector } from './collector.js';
import { descriptorsOf, hasOwnNetwork, readLink } from './descriptors.js';
import { eachProcess } from './each-process.js';
import { INET_TABLES, parseInet, parsePacket, parseUnix, type SocketEntry } from './socket-tables.js';

/** `sockets.json`: each connection, with the processes that hold it. */
export const sockets: Collector = {
  name: 'sockets',
  applies: () => true,
  async collect(scene, haul) {
    const holders = new Map<number, { pid: number; fd: number }[]>();
    const networks = new Map<string | undefined, { own: boolean; entries: SocketEntry[] }>();
    await eachProcess(scene, haul, 'sockets', async (pid, tid) => {
      for (const { fd, link } of descriptorsOf(tid).descriptors) {
        const inode = Number(/^socket:\[(\d+)\]$/.exec(link)?.[1]);
        if (inode) holders.set(inode, [...(holders.get(inode) ?? []), { pid, fd }]);
      }
      const network = readLink(tid, 'ns/net');
      if (!networks.has(network)) networks.set(network, { own: hasOwnNetwork(tid), entries: await readTables(tid) });
    });
    const found = [...networks.values()].flatMap(({ own, entries }) => (own ? entries : ownedIn(entries, holders)));
    await scene.staging.writeJson('sockets.json', {
      sockets: found.map((entry) => ({ ...entry, holders: holders.get(entry.inode) ?? [] })),
    });
  },
};

/** On the host's network, others' sockets are not the workload's evidence. One not yet accepted, or closing, has no inode. */
function ownedIn(entries: readonly SocketEntry[], holders: ReadonlyMap<number, unknown>): SocketEntry[] {
  const listeners = entries.filter(({ inode, state, local }) => holders.has(inode) && state === 'listen' && local);
  const cameToUs = ({ protocol, local }: SocketEntry): boolean =>
    listeners.some(
      (own) =>
        own.protocol === protocol &&
        own.local?.port === local?.port &&
        ['0.0.0.0', '::', local?.address].includes(own.local?.address),
    );
  return entries.filter((entry) => holders.has(entry.inode) || (entry.inode === 0 && cameToUs(entry)));
}

async function readTables(tid: number): Promise<SocketEntry[]> {
  // A kernel without IPv6 or packet sockets lacks those tables.
  const read = (name: string): Promise<string> =>
    readFile(`/proc/${tid}/net/${name}`, 'utf8').catch((error: unknown) =>
      codeOf(error) === 'ENOENT' && name !== 'tcp' ? '' : Promise.reject(error),
    );
  const inet = INET_TABLES.map(async (name) => parseInet(name, await read(name)));
  return (await Promise.all([...inet, read('unix').then(parseUnix), read('packet').then(parsePacket)])).flat();
}
