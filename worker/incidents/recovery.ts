import { readdirSync } from 'node:fs';
import { formatTime, now } from '../../core/clock.js';
import { unlessMissing } from '../../core/errors.js';
import { ID_PATTERN } from '../../core/ids.js';
import { containmentOf, type Incident } from '../../recorder/incidents.js';
import { Actions } from '../containment/actions.js';
import type { Context } from '../context.js';
import { readNotes } from '../guard/notes.js';
import { endHold, endingOf, outcomeOf } from './release.js';
import type { Responder } from './responder.js';
import { ALERTS, sealStaged } from './sealing.js';
import { stagingRoot } from './staging.js';
import { finishOpenings, finishSignals, readAlerts } from './unfinished.js';

/** Ends the holds that an earlier run left, before any new job is taken, and hands their incidents on to be sealed. */
export async function recoverIncidents(context: Context, responder: Responder): Promise<void> {
  const alerts = readAlerts(context);
  const begun = await finishOpenings(context, responder, alerts);
  await copyGuardNotes(context);
  const left = [...context.ledger.open.values()].filter(({ id }) => !begun.has(id));
  await Promise.all(
    left.map(async (incident) => {
      await releaseIfHeld(context, incident);
      if (incident.opened.tier === 'full' && incident.target && !incident.times.captured) {
        const reason = 'the worker stopped before it had finished, so the last artifact may be cut short';
        void context.ledger.step(incident, { type: 'capture.missed', part: 'capture', reason });
      }
      if (
        incident.causes.some(({ cause }) => cause === 'signal') &&
        !incident.sealed.some(({ artifact }) => artifact === ALERTS)
      ) {
        const reason =
          "the worker stopped before it had copied them here: each signal's record says where its alert is kept";
        void context.ledger.step(incident, { type: 'capture.missed', part: 'alerts', reason });
      }
      responder.adopt(incident);
    }),
  );
  await finishSignals(context, responder, alerts);
}

async function releaseIfHeld(context: Context, incident: Incident): Promise<void> {
  const { opened, target, times } = incident;
  const ending = endingOf(incident);
  if (!target || (opened.tier !== 'full' && ending === 'thaw')) return;
  if (!times.released)
    void context.ledger.step(incident, { type: 'hold.released', at: formatTime(now()), why: 'recovery' });
  // A kill is repeated even if it is on record: under kill-first the guard may still hold the dying.
  const ended = times.thawed !== undefined || incident.actions.some(({ action }) => action === 'pause');
  if (ending === 'thaw' && !ended) await isolateFirst(context, incident);
  if (ending === 'kill' || !ended) await endHold(context, incident, ending);
  context.guard.disarm(incident.id, ending === 'kill');
}

async function isolateFirst(context: Context, incident: Incident): Promise<void> {
  if (!containmentOf(incident).includes('isolate')) return;
  const actions = new Actions(context, incident, undefined, new AbortController().signal);
  actions.take({ ...incident.opened, contain: ['isolate'] });
  await actions.settled();
}

/** What the guard did while the worker was dead or hung. */
export async function copyGuardNotes({ config, ledger }: Context): Promise<void> {
  for (const { note, remove } of readNotes(config.dataDir)) {
    if ('missed' in note)
      await ledger.record({ type: 'trap.missed', workload: note.workload, at: note.at, detail: note.missed });
    else {
      const step = outcomeOf(note.kill ? 'kill' : note.pause ? 'pause' : 'thaw', 'guard', note.at, note.failure);
      const incident = ledger.open.get(note.incident);
      await (incident ? ledger.step(incident, step) : ledger.record({ ...step, incident: note.incident }));
    }
    await ledger.flush();
    remove();
  }
}

/** Tries again to seal what a failing vault left behind of incidents that have closed. */
export async function sealLeftovers(context: Context): Promise<void> {
  for (const id of unlessMissing(() => readdirSync(stagingRoot(context.config.dataDir))) ?? []) {
    if (ID_PATTERN.test(id) && !context.ledger.open.has(id)) await sealStaged(context, id);
  }
}
