import { parseTime } from '../../core/clock.js';
import type { Config } from '../../core/config/load.js';
import type { Asked, SignalEntry } from '../../recorder/entries/signals.js';
import type { Target } from '../../recorder/entries/worker.js';
import { workloadNamed } from '../admission/permissions.js';
import { shareOf } from '../admission/share.js';
import type { Trigger } from '../incidents/trigger.js';

export type ActedSignal = SignalEntry & { readonly asked: Asked };

/** A clock that runs ahead must not make an alert outlive its container. */
export function signalledAt({ sourceTime, received }: SignalEntry): string {
  return sourceTime !== undefined && parseTime(sourceTime) < parseTime(received) ? sourceTime : received;
}

/** What a signal asks for. It is made from the record, so that it comes out the same after a crash. */
export function triggerOf(
  config: Config,
  entry: ActedSignal,
  id: string | undefined,
  target: Target | undefined,
  alert: Buffer | undefined,
): Trigger {
  const { detector, severity, principal, session, token, trace, rule } = entry;
  const { instance, contain, withheld, dryRun } = entry.asked;
  const name = instance && entry.workload;
  return {
    ...{ name, target, severity, dryRun, alert },
    workload: workloadNamed(config, name),
    tier: instance && entry.tier === 'full' ? 'full' : 'targeted',
    identity: name && shareOf('workload', name),
    cause: {
      ...{ cause: 'signal', signal: id, principal, session, token, trace, rule, contain, withheld },
      detail: `${detector}: ${entry.name ?? entry.category ?? `risk ${entry.risk}`}`,
      signalled: signalledAt(entry),
    },
  };
}
