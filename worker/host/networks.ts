import { readdirSync, readlinkSync } from 'node:fs';
import type { Network, ProcessId } from '../../recorder/entries/worker.js';
import { identify, isRunning, liveThread } from './processes.js';

const MAX_KEEPERS = 16;

function inodeAt(tid: number): string | undefined {
  try {
    return /\d+/.exec(readlinkSync(`/proc/${tid}/ns/net`))?.[0];
  } catch {
    // It has ended, or is another user's.
    return undefined;
  }
}

/** The inode of a process's network namespace, while it runs. */
export function networkOf(member: ProcessId): string | undefined {
  const inode = inodeAt(member.pid) ?? inodeAt(liveThread(member.pid));
  return isRunning(member) ? inode : undefined;
}

export function describeNetwork(member: ProcessId): Network | undefined {
  const inode = networkOf(member);
  if (inode === undefined) return undefined;
  const others = readdirSync('/proc')
    .map(Number)
    .flatMap((pid) => (pid && pid !== member.pid && inodeAt(pid) === inode && identify(pid)) || [])
    .sort((a, b) => a.start - b.start);
  return { inode, keepers: [member, ...others].slice(0, MAX_KEEPERS) };
}

/** A process that shows the network to be there still. */
export function keeperOf({ inode, keepers }: Network): ProcessId | undefined {
  return keepers.find((keeper) => networkOf(keeper) === inode);
}
