import { appendFile, readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { keepVersion, unpackVersion } from '../../engines/archive.js';
import type { Parcel } from '../../queue/nats/parcel.js';
import { consoleFolder } from '../../recorder/orders.js';

/** Adds a piece to the policy version that a gateway is sending. The whole is kept under the hash that it has here. */
export async function takePolicy(dataDir: string, { log, policy, lines: [piece] }: Parcel): Promise<void> {
  if (!policy || !piece) return;
  const draft = join(consoleFolder(dataDir), `policy-of-${log}`);
  if (policy.offset === 0) await rm(draft, { force: true });
  const { size } = await stat(draft).catch(() => ({ size: 0 }));
  // A piece may come twice.
  if (size !== policy.offset) return;
  await appendFile(draft, piece, { mode: 0o640, flush: true });
  if (size + piece.length < policy.size) return;
  const packed = await readFile(draft);
  await rm(draft);
  await keepVersion(dataDir, unpackVersion(packed));
}
