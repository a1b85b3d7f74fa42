import { closeSync, openSync } from 'node:fs';
import { basename, dirname } from 'node:path';

const MAX_SOCKET_PATH = 100;

/**
 * A name for a Unix socket that fits the kernel's 108 bytes, however deep its folder lies. Node would
 * cut a longer one short without a word. The name is good until `release`.
 */
export function socketName(path: string): { name: string; release(): void } {
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return { name: path, release: () => {} };
  const folder = openSync(dirname(path), 'r');
  return { name: `/proc/self/fd/${folder}/${basename(path)}`, release: () => closeSync(folder) };
}
