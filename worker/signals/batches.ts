import { closeSync, openSync, writeFileSync } from 'node:fs';
import { formatTime, now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import { newId, sha256 } from '../../core/ids.js';
import type { RawAlert } from '../../recorder/entries/signals.js';
import type { Incident } from '../../recorder/incidents.js';
import type { Context } from '../context.js';
import { markOpening } from '../incidents/openings.js';
import { ALERTS, closeIncident, sealStaged, stagingOf } from '../incidents/sealing.js';

export const BATCH_MS = 5000;
export const BATCH_BYTES = 4 * 1024 * 1024;
const NEWLINE = Buffer.from('\n');

interface Batch {
  readonly id: string;
  readonly fd: number;
  readonly timer: NodeJS.Timeout;
  size: number;
}

/**
 * Keeps the exact bytes of every alert. They can hold secrets, so they go to the vault and not to the log.
 * A batch is an incident, and so is sealed, recovered after a crash and reached like any other evidence.
 */
export class AlertBatches {
  readonly #context: Context;
  #open: Batch | undefined;
  #sealing: Promise<void> = Promise.resolve();

  constructor(context: Context) {
    this.#context = context;
  }

  /** The bytes are with the operating system when this returns, unless the disk has no room: the alert still counts. */
  keep(raw: Buffer): RawAlert {
    const digest = { sha256: sha256(raw), size: raw.length };
    try {
      this.#open ??= this.#begin();
      const batch = this.#open;
      const offset = batch.size;
      writeFileSync(batch.fd, Buffer.concat([raw, NEWLINE]));
      batch.size += raw.length + 1;
      if (batch.size >= BATCH_BYTES) this.#end();
      return { ...digest, batch: batch.id, offset };
    } catch {
      this.#end();
      this.#context.ledger.drops.count('raw alerts');
      return digest;
    }
  }

  close(): Promise<void> {
    this.#end();
    return this.#sealing;
  }

  #begin(): Batch {
    const [id, time] = [newId(now()), formatTime(now())];
    const staging = stagingOf(this.#context, id);
    const cause = { cause: 'alerts', signalled: time, received: time, contain: [] } as const;
    const opening = { type: 'incident.opened', incident: id, tier: 'targeted', ...cause } as const;
    const unmark = markOpening(this.#context.config.dataDir, opening);
    let fd: number;
    try {
      staging.checkRoom(0);
      fd = openSync(staging.reserve(ALERTS), 'ax', 0o600);
    } catch (error) {
      unmark();
      void staging.remove().catch(() => {});
      throw error;
    }
    void this.#context.ledger.record(opening).then(unmark);
    return { id, fd, size: 0, timer: setTimeout(() => this.#end(), BATCH_MS) };
  }

  #end(): void {
    const [context, batch] = [this.#context, this.#open];
    if (!batch) return;
    this.#open = undefined;
    clearTimeout(batch.timer);
    closeSync(batch.fd);
    this.#sealing = this.#sealing
      .then(async () =>
        closeIncident(context, context.ledger.open.get(batch.id) as Incident, await sealStaged(context, batch.id)),
      )
      .catch((error: unknown) =>
        context.logger.error(`the alerts of ${batch.id} wait for the next start: ${messageOf(error)}`),
      );
  }
}
