import type { Identified } from '../../recorder/entries/common.js';
import type { WorkerEntry } from '../../recorder/entries/worker.js';
import { containmentOf, type Incident } from '../../recorder/incidents.js';
import type { LogRecord } from '../../recorder/read.js';
import { instanceKey } from '../host/processes.js';
import { type ActedSignal, signalledAt } from '../triggers/signals.js';

/** Beyond this, a cause that changes nothing about an incident is only counted. */
export const MAX_CAUSES = 100;

export type Unanswered = LogRecord<ActedSignal>;

/** What a signal is about: an instance or, without one, an identity. */
export function subjectOf(instance: string | undefined, { principal, session, token }: Identified): string {
  return instance ?? JSON.stringify([principal, session, token]);
}

/** Whether a signal asks for nothing that an incident does not have. */
function isCovered({ rule, tier, asked }: Unanswered, incident: Incident): boolean {
  if (incident.causes.some((cause) => cause.rule === rule)) return true;
  const contained = containmentOf(incident);
  return (
    (tier !== 'full' || incident.opened.tier === 'full') && asked.contain.every((each) => contained.includes(each))
  );
}

/** Finds, in a replay of the log, the signals that say `acted` and that no incident has taken up. */
export class UnansweredSignals {
  readonly #signals = new Map<string, Unanswered>();

  /** `open` are the incidents that were open just before the record. */
  read(record: LogRecord<WorkerEntry>, open: ReadonlyMap<string, Incident>): void {
    if (record.type === 'signal' && record.asked) this.#signals.set(record.id, record as Unanswered);
    else if (record.type === 'incident.closed') {
      const incident = open.get(record.incident);
      // One that opened before the replay began may have counted any of them.
      if (incident) this.#forgetCounted(incident, () => true);
      else this.#signals.clear();
    } else if ((record.type === 'incident.opened' || record.type === 'incident.joined') && record.cause === 'signal') {
      // On a full disk, a signal's record had no id yet when its incident began.
      const id =
        record.signal ?? [...this.#signals.values()].find((each) => signalledAt(each) === record.signalled)?.id;
      this.#signals.delete(id ?? '');
    }
  }

  /** Oldest first. `open` are the incidents that are open at the log's end. */
  left(open: ReadonlyMap<string, Incident>): Unanswered[] {
    for (const incident of open.values()) this.#forgetCounted(incident, (signal) => isCovered(signal, incident));
    return [...this.#signals.values()];
  }

  /** An incident that has its fill of causes takes more without a record. */
  #forgetCounted({ causes, opened, target }: Incident, counted: (signal: Unanswered) => boolean): void {
    if (causes.length < MAX_CAUSES) return;
    const subject = subjectOf(target && instanceKey(target), opened);
    for (const [id, signal] of this.#signals)
      if (subjectOf(signal.asked.instance, signal) === subject && counted(signal)) this.#signals.delete(id);
  }
}
