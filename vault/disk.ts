import { createReadStream } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { syncFolder, writeDurably } from '../core/durable.js';
import { measure } from './seal.js';
import type { Vault } from './vault.js';

export function masterPath(dataDir: string, incident: string, artifact: string): string {
  return join(dataDir, 'vault', incident, `${artifact}.gz.age`);
}

export function diskVault(dataDir: string): Vault {
  return {
    async put(incident, artifact, sealed) {
      const path = masterPath(dataDir, incident, artifact);
      if (await mkdir(dirname(path), { recursive: true, mode: 0o750 })) await syncFolder(join(dataDir, 'vault'));
      const stored = measure(sealed);
      await writeDurably(path, stored.bytes, 0o440);
      return stored.digest();
    },
    get: (incident, artifact) => createReadStream(masterPath(dataDir, incident, artifact)),
  };
}
