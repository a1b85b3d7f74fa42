import { statSync } from 'node:fs';
import type { Config } from '../core/config/load.js';
import { createLogger } from '../core/logger.js';
import { handOver, isRoot } from '../core/users.js';
import type { Log } from './log.js';
import { type Claim, claimLog, resumeLog } from './open.js';

/** Is a log's writer for the length of `work`, where its process is not running. Otherwise it throws `LOG_LOCKED`. */
export async function borrowLog<Entry extends { readonly type: string }, T>(
  { dataDir, keysDir, log: { segmentSize } }: Pick<Config, 'dataDir' | 'keysDir' | 'log'>,
  writer: string,
  work: (log: Log<Entry>, claim: Claim) => Promise<T>,
): Promise<T> {
  const logger = createLogger(writer, 'error');
  const claim = await claimLog({ dataDir, keysDir, writer, durability: 'written', segmentBytes: segmentSize, logger });
  const log = await resumeLog<Entry>(claim);
  try {
    return await work(log, claim);
  } finally {
    await log.close();
    // The writer may be another user, and must still be able to continue it.
    if (isRoot()) handOver(claim.folder, statSync(claim.folder));
  }
}
