import type { S3Config } from '../../core/config/vault.js';
import { messageOf } from '../../core/errors.js';
import type { Probed } from '../../core/probed.js';
import type { Store } from './store.js';

export const PROBE_MS = 5000;

/** The SDK is large, so only a process with a store loads it. */
export async function openStore(config: S3Config | undefined): Promise<Store | undefined> {
  return config && new (await import('./store.js')).Store(config);
}

/** Asks the bucket whether it can lock. It writes nothing, since what it wrote could not be removed. */
export async function probeStore(config: S3Config): Promise<Probed> {
  const { Store, faultOf } = await import('./store.js');
  const [store, { url, lock, timeout }] = [new Store(config), config];
  try {
    const locking = await store.hasObjectLock(Math.min(timeout, PROBE_MS));
    if (lock === 'none')
      return {
        status: 'warn',
        detail: `${url} answers, but nothing is locked, so whoever can write there may destroy evidence`,
        cure: 'Use a bucket with Object Lock, and remove vault.s3.lock.',
      };
    if (locking) return { status: 'ok', detail: `${url} answers, and has Object Lock` };
    return {
      status: 'fail',
      detail: `${url} lacks Object Lock, so it will take nothing`,
      cure: 'Use a bucket that has it, or set vault.s3.lock to none.',
    };
  } catch (error) {
    if (faultOf(error) === 'AccessDenied')
      return {
        status: 'warn',
        detail: `${url} does not tell these keys whether it has Object Lock`,
        cure: 'Allow them s3:GetBucketObjectLockConfiguration.',
      };
    return {
      status: 'fail',
      detail: `the bucket cannot be reached: ${messageOf(error)}`,
      cure: 'Check vault.s3 and the AWS_* variables. Meanwhile masters wait on the disk.',
    };
  } finally {
    store.close();
  }
}
