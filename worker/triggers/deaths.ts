import { now, within } from '../../core/clock.js';
import { workloadNamed } from '../admission/permissions.js';
import { shareOf } from '../admission/share.js';
import type { Context } from '../context.js';
import type { Death } from '../guard/protocol.js';
import type { Responder } from '../incidents/responder.js';

const MAX_CATCH_UP_MS = 200;

/** A trapped process is held on its way out. It is captured if it died violently or under suspicion, and otherwise let go. */
export async function onDeath(
  { config, ledger, guard }: Context,
  responder: Responder,
  catchUp: (alerts: boolean) => Promise<unknown>,
  death: Death,
): Promise<void> {
  const { workload: name, target, violent, at, how } = death;
  const workload = workloadNamed(config, name);
  try {
    // The request or the alert that tells why it exits may still be in a queue. Alerts are not waited for after a kill, since its account waits for this incident.
    await within(MAX_CATCH_UP_MS, catchUp(!violent));
    const underSuspicion = workload && now() - (ledger.suspectedAt(name, target) ?? 0) < workload.suspicion;
    if (!workload?.trap || !(violent || underSuspicion || responder.holderOf(target))) return;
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
