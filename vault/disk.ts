import { createReadStream } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { freeBytes, syncFolder, writeDurably } from '../core/durable.js';
import { CustosError } from '../core/errors.js';
import { type Bytes, measure } from './seal.js';
import type { Vault } from './vault.js';

export function masterPath(dataDir: string, incident: string, artifact: string): string {
  return join(dataDir, 'vault', incident, `${artifact}.gz.age`);
}

/** A master is given up rather than let it take the disk's last `keepFree` bytes, which the logs need. */
async function* leavingRoom(sealed: Bytes, folder: string, keepFree: number): Bytes {
  for await (const chunk of sealed) {
    if (freeBytes(folder) - chunk.length < keepFree)
      throw new CustosError('CAPTURE_FAILED', `${folder}: the disk is nearly full`);
    yield chunk;
  }
}

export function diskVault(dataDir: string, keepFree = 0): Vault {
  return {
    async put(incident, artifact, sealed) {
      const path = masterPath(dataDir, incident, artifact);
      if (await mkdir(dirname(path), { recursive: true, mode: 0o750 })) await syncFolder(join(dataDir, 'vault'));
      const stored = measure(sealed);
      await writeDurably(path, leavingRoom(stored.bytes, dirname(path), keepFree), 0o440);
      return stored.digest();
    },
    get: (incident, artifact) => createReadStream(masterPath(dataDir, incident, artifact)),
  };
}
