import { now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import type { ConsoleEntry } from '../../recorder/entries/console.js';
import { keptArtifacts } from '../../vault/catalog.js';
import type { Custody } from '../custody.js';
import { describeDestroyed, removeDestroyed } from '../evidence/destroy.js';
import { outOfReach } from '../store/reading.js';
import { configuredRetention, keptFor } from './periods.js';
import { publishOrders } from './segments.js';

const MAX_SWEEP_MS = 10 * 60_000;
const SWEEPS_PER_RETENTION = 10;
/** So that a backlog does not keep people's requests waiting. The next sweep then follows at once. */
const MAX_RECORDS_PER_SWEEP = 1000;

/** Expires what is due, and finishes removals that are on record. Gives the time until it should run again. */
export function sweep(custody: Custody): Promise<number> {
  const { config, state, catalog, logger } = custody;
  return custody.decide(async () => {
    state.prune(now());
    // While a log is in doubt, so is all that it says of ages and incidents.
    if (catalog.unreadable) logger.error(`nothing expires, for want of ${catalog.unreadable}`);
    const expiring = !catalog.unreadable && [...state.tables.alarms.values()].every(({ kind }) => kind === 'silent');
    const due = expiring ? dueEvidence(custody) : [];
    if (due.length > 0) await custody.record(...due);
    await catalog.catchUp();
    for (const holding of catalog.incidents.values()) {
      if (holding.destroyed.size === 0) continue;
      await removeDestroyed(custody, holding).catch((error: unknown) =>
        logger.error({ incident: holding.id }, `a master cannot be removed: ${messageOf(error)}`),
      );
    }
    await publishOrders(custody, expiring);
    const shortest = Math.min(...Object.values(configuredRetention(config)));
    return due.length >= MAX_RECORDS_PER_SWEEP ? 0 : Math.min(MAX_SWEEP_MS, shortest / SWEEPS_PER_RETENTION);
  });
}

function dueEvidence(custody: Custody): ConsoleEntry[] {
  const { state, catalog } = custody;
  // Evidence from before the console could not be put under a hold, so its time begins with the console's.
  const since = state.retention?.since ?? now();
  const due: ConsoleEntry[] = [];
  for (const holding of catalog.incidents.values()) {
    if (due.length >= MAX_RECORDS_PER_SWEEP) break;
    if (!holding.closed || state.tables.holds.has(holding.id)) continue;
    const artifacts = keptArtifacts(holding).filter(
      (artifact) => Math.max(since, artifact.sealedAt) + keptFor(custody, holding.tier, artifact.class) <= now(),
    );
    if (outOfReach(custody, holding, artifacts)) continue;
    for (const piece of describeDestroyed(holding.id, artifacts)) due.push({ type: 'evidence.expired', ...piece });
  }
  return due;
}
