import { now, within } from '../../core/clock.js';
import type { JobReceiver } from '../../queue/job.js';
import { workloadNamed } from '../admission/permissions.js';
import type { Context } from '../context.js';
import type { Death } from '../guard/protocol.js';
import { startedAt } from '../host/processes.js';
import type { Responder } from '../incidents/responder.js';
import { shareOf } from './jobs.js';

const MAX_CATCH_UP_MS = 200;

/** A trapped process is held on its way out. It is captured if it died violently or under suspicion, and otherwise let go. */
export async function onDeath(
  { config, ledger, guard }: Context,
  responder: Responder,
  jobs: JobReceiver,
  death: Death,
): Promise<void> {
  const { workload: name, target, violent, at, how } = death;
  const workload = workloadNamed(config, name);
  try {
    // The request that made it exit may still be in the queue.
    await within(MAX_CATCH_UP_MS, jobs.catchUp());
    const suspected = ledger.suspected.get(name) ?? Number.NEGATIVE_INFINITY;
    const underSuspicion = workload && now() - suspected < workload.suspicion && suspected >= startedAt(target.main);
    if (!workload?.trap || !(violent || underSuspicion || responder.isHolding(target))) return;
    await responder.respond({
      name,
      workload,
      target,
      tier: 'full',
      severity: underSuspicion ? 'critical' : 'high',
      identity: shareOf('workload', name),
      cause: { cause: 'trap', detail: how, signalled: at, contain: [] },
    });
  } finally {
    // The guard ignores this while a hold is armed.
    guard.tell('decline', target);
  }
}
