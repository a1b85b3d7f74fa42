import { setTimeout as delay } from 'node:timers/promises';
import { CustosError, messageOf } from '../../core/errors.js';

/** The waits between tries: about half a minute in all. */
export const RETRY_WAITS_MS = [250, 1000, 2000, 4000, 8000, 16_000] as const;

/** A failure that another try would only repeat. */
export function hopeless(message: string): CustosError {
  return new CustosError('CONTAINMENT_FAILED', message);
}

/** Whether an outside service may answer otherwise next time. Credentials are read anew, so a 401 counts. */
export function isPassing(status: number): boolean {
  return status >= 500 || [401, 408, 425, 429].includes(status);
}

/** Tries until `attempt` succeeds or is hopeless. If `stop` fires between tries, this rejects with its reason. */
export async function persist<T>(stop: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (error instanceof CustosError && error.code === 'CONTAINMENT_FAILED') throw error;
      const wait = RETRY_WAITS_MS[tries - 1];
      if (wait === undefined) throw hopeless(`${messageOf(error)}, at the last of ${tries} tries`);
      await delay(wait, undefined, { signal: stop }).catch(() => stop.throwIfAborted());
    }
  }
}
