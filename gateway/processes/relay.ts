import type { ChildProcess } from 'node:child_process';
import { Asked, type FromSupervisor, STATUS_WAIT_MS, type Status, senderTo, type ToSupervisor } from './messages.js';

type Send = (message: FromSupervisor) => void;

/** The supervisor's end: it passes sightings on, and gathers the status of all for the one that was asked. */
export class Relay {
  readonly #members = new Set<Send>();
  readonly #statuses = new Asked<Status>();

  /** It is listened to at once, and spoken to once it is ready. */
  add(child: ChildProcess, ready: Promise<unknown>): void {
    const send: Send = senderTo(child);
    ready.then(
      () => child.connected && this.#members.add(send),
      () => {},
    );
    child.once('disconnect', () => this.#members.delete(send));
    child.on('message', (message: ToSupervisor | null) => {
      const others = [...this.#members].filter((member) => member !== send);
      if (message?.kind === 'sightings') for (const other of others) other(message);
      else if (message?.kind === 'status') this.#statuses.answer(message.id, message.status);
      else if (message?.kind === 'gather')
        void this.#gather(others, message.withMetrics).then((statuses) =>
          send({ kind: 'gathered', id: message.id, statuses }),
        );
    });
  }

  async #gather(members: readonly Send[], withMetrics: boolean): Promise<Status[]> {
    const statuses = await Promise.all(
      members.map((send) => this.#statuses.ask(STATUS_WAIT_MS, (id) => send({ kind: 'report', id, withMetrics }))),
    );
    return statuses.filter((status) => status !== undefined);
  }
}
