import { constants, createReadStream } from 'node:fs';
import { mkdir, open, rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { freeBytes, syncFolder, writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { type Bytes, measure } from './seal.js';
import type { Vault } from './vault.js';

const SETGID = 0o2000;

export const vaultFolder = (dataDir: string): string => join(dataDir, 'vault');

export function masterPath(dataDir: string, incident: string, artifact: string): string {
  return join(vaultFolder(dataDir), incident, `${artifact}.gz.age`);
}

/** A master is given up rather than let it take the disk's last `keepFree` bytes, which the logs need. */
async function* leavingRoom(sealed: Bytes, folder: string, keepFree: number): Bytes {
  for await (const chunk of sealed) {
    if (freeBytes(folder) - chunk.length < keepFree)
      throw new CustosError('CAPTURE_FAILED', `${folder}: the disk is nearly full`);
    yield chunk;
  }
}

/** An incident's folder gets the vault's own mode, by which a console that is not root may delete. */
async function makeFolder(path: string): Promise<void> {
  const made = await mkdir(path, { recursive: true, mode: 0o750 });
  const folder = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW);
  try {
    const { mode } = await stat(dirname(path));
    if (made && mode & 0o020) await folder.chmod(0o770 | (mode & SETGID));
  } finally {
    await folder.close();
  }
  // Also if an earlier try made the folder: its flush may be what failed.
  await syncFolder(dirname(path));
}

export function diskVault(dataDir: string, keepFree = 0): Vault {
  return {
    async put(incident, artifact, sealed) {
      const path = masterPath(dataDir, incident, artifact);
      await makeFolder(dirname(path));
      const stored = measure(sealed);
      await writeDurably(path, leavingRoom(stored.bytes, dirname(path), keepFree), 0o440);
      return stored.digest();
    },
    get: (incident, artifact) => createReadStream(masterPath(dataDir, incident, artifact)),
    async remove(incident, artifact) {
      const path = masterPath(dataDir, incident, artifact);
      await rm(path, { force: true });
      await rmdir(dirname(path)).catch(() => {});
    },
  };
}
