// What a crash cut short before its incident was on record.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { now, parseTime } from '../../core/clock.js';
import { unlessMissing } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import type { RawAlert } from '../../recorder/entries/signals.js';
import type { Target } from '../../recorder/entries/worker.js';
import { workloadNamed } from '../admission/permissions.js';
import type { Context } from '../context.js';
import { readNotes } from '../guard/notes.js';
import { bootId, instanceKey, isRunning } from '../host/processes.js';
import { signalledAt, triggerOf } from '../triggers/signals.js';
import { type Opening, readOpenings } from './openings.js';
import { isSuccessor, type Responder } from './responder.js';
import { ALERTS, stagingOf } from './sealing.js';
import type { Unanswered } from './unanswered.js';

/** By the id of each one's signal. */
export type Alerts = ReadonlyMap<string | undefined, Buffer>;

/** The bytes of the unanswered signals' alerts. Call it before their batches are sealed. */
export function readAlerts(context: Context): Alerts {
  const batches = new Map<string, Buffer | undefined>();
  const read = ({ batch, offset = 0, size, sha256: digest }: RawAlert): Buffer | undefined => {
    if (batch === undefined) return undefined;
    const path = join(stagingOf(context, batch).folder, ALERTS);
    const all = batches.get(batch) ?? unlessMissing(() => readFileSync(path));
    batches.set(batch, all);
    const bytes = all?.subarray(offset, offset + size);
    return bytes && sha256(bytes) === digest ? bytes : undefined;
  };
  const alerts = new Map<string, Buffer>();
  for (const { id, raw } of context.ledger.unanswered) {
    const bytes = read(raw);
    if (bytes) alerts.set(id, bytes);
  }
  return alerts;
}

function isFresh({ config }: Context, signalled: string): boolean {
  return now() - parseTime(signalled) <= config.queue.jobTtl;
}

/**
 * Puts on record the incidents that only their marks tell of. A hold that the guard has not ended is begun now.
 * Gives the ids of those, and leaves the rest open for recovery.
 */
export async function finishOpenings(context: Context, responder: Responder, alerts: Alerts): Promise<Set<string>> {
  const { ledger, config } = context;
  const ended = new Set(readNotes(config.dataDir).map(({ note }) => 'incident' in note && note.incident));
  const begun = new Set<string>();
  const finish = async (opening: Opening): Promise<void> => {
    const { incident, target, signal, signalled } = opening;
    // Marks are not flushed, so a power cut can bring back one of an incident that has closed.
    if (target ? target.boot !== bootId() : !existsSync(stagingOf(context, incident).folder)) return;
    ledger.unanswered = ledger.unanswered.filter(({ id }) => id !== signal);
    const workload = workloadNamed(config, opening.workload);
    if (workload && target && isRunning(target.main) && !ended.has(incident) && isFresh(context, signalled)) {
      begun.add(incident);
      await responder.reopen(incident, opening, workload, alerts.get(signal));
    } else await ledger.record(opening);
  };
  for (const { opening, unmark } of readOpenings(config.dataDir)) {
    if (opening && !ledger.open.has(opening.incident)) await finish(opening);
    unmark();
  }
  return begun;
}

/** The instance that a signal was about, if that still runs. */
async function targetOf({ inventory }: Context, signal: Unanswered): Promise<Target | undefined> {
  if (signal.asked.instance === undefined) return undefined;
  const same = (await inventory.current(signal.workload ?? '')).find(
    (each) => instanceKey(each) === signal.asked.instance && !isSuccessor(each, parseTime(signalledAt(signal))),
  );
  return same && inventory.targetOf(same).catch(() => undefined);
}

/** Gives each signal that says `acted` its incident. One that comes too late does nothing, and says so. */
export async function finishSignals(context: Context, responder: Responder, alerts: Alerts): Promise<void> {
  const { ledger, config } = context;
  const finish = async (signal: Unanswered): Promise<void> => {
    const fresh = isFresh(context, signalledAt(signal));
    const target = fresh ? await targetOf(context, signal) : undefined;
    const late = fresh ? (signal.asked.instance && !target ? 'not-found' : undefined) : 'expired';
    const alert = alerts.get(signal.id);
    const { incident } = await responder.respond({
      ...triggerOf(config, signal, signal.id, target, alert),
      void: late,
    });
    const miss = (part: string, reason: string): unknown =>
      ledger.step(incident, { type: 'capture.missed', part, reason });
    const why = late === 'expired' ? 'it had expired' : 'its instance could not be found';
    if (late) miss(`signal ${signal.id}`, `the worker stopped before it had acted, and by its next start ${why}`);
    if (!alert) miss(`alert of ${signal.id}`, "the worker stopped first: the signal's record says where it is kept");
  };
  await Promise.all(ledger.unanswered.map(finish));
  ledger.unanswered = [];
}
