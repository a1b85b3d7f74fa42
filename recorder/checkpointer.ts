import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { TEMPORARY_SUFFIX, writeDurably } from '../core/durable.js';
import { messageOf } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { type Signer, signCheckpoint } from './keys.js';
import { LOG_FILE_MODE } from './segment-writer.js';
import type { Chain } from './verify/chain.js';
import { formatHead, HEAD_FILE, type Head } from './verify/head.js';
import { CHECKPOINT_FILE } from './verify/log.js';

export const CHECKPOINT_RECORDS = 1000;
export const CHECKPOINT_MS = 1000;

interface Settings {
  readonly folder: string;
  readonly signer: Signer;
  readonly logger: Logger;
  /** How many records the checkpoint on the disk covers. */
  readonly signed: number;
  readonly sync: () => Promise<void>;
}

export async function saveHead(folder: string, chain: Chain, last: Omit<Head, 'leaf'>): Promise<void> {
  const head = join(folder, HEAD_FILE);
  const leaf = Buffer.from(chain.prev, 'base64');
  await writeFile(head + TEMPORARY_SUFFIX, formatHead({ ...last, leaf }), { mode: LOG_FILE_MODE });
  await rename(head + TEMPORARY_SUFFIX, head);
}

/** Signs a checkpoint every 1,000 records or every second, in the background, one at a time. */
export class Checkpointer {
  readonly #settings: Settings;
  #signed: number;
  #latest: { chain: Chain; last: Omit<Head, 'leaf'> } | undefined;
  #signing: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #overdue = false;
  #failing = false;
  #closed = false;

  constructor(settings: Settings) {
    this.#settings = settings;
    this.#signed = settings.signed;
  }

  /** `chain` covers what has been written, and must not change afterwards. */
  grewTo(chain: Chain, last: Omit<Head, 'leaf'>): void {
    this.#latest = { chain, last };
    this.#startTimer();
    this.#signIfDue();
  }

  /** Resolves with whether all that has been written is now under a checkpoint on the disk. */
  async signNow(): Promise<boolean> {
    const size = this.#latest?.chain.size ?? 0;
    await this.#signing;
    if (this.#signed >= size) return true;
    this.#overdue = true;
    this.#signIfDue();
    await this.#signing;
    return this.#signed >= size;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await this.#signing;
    await this.#sign();
  }

  #startTimer(): void {
    if (this.#closed) return;
    this.#timer ??= setTimeout(() => {
      this.#overdue = true;
      this.#signIfDue();
    }, CHECKPOINT_MS).unref();
  }

  #signIfDue(): void {
    const many = !this.#failing && (this.#latest?.chain.size ?? 0) - this.#signed >= CHECKPOINT_RECORDS;
    if (this.#signing || this.#closed || !(many || this.#overdue)) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#overdue = false;
    this.#signing = this.#sign().then(() => {
      this.#signing = undefined;
      if (this.#failing) this.#startTimer();
      this.#signIfDue();
    });
  }

  async #sign(): Promise<void> {
    if (!this.#latest || this.#latest.chain.size === this.#signed) return;
    const { chain, last } = this.#latest;
    const { folder, signer, sync, logger } = this.#settings;
    try {
      await sync();
      await writeDurably(join(folder, CHECKPOINT_FILE), signCheckpoint(signer, chain.tree), LOG_FILE_MODE);
      this.#signed = chain.size;
      this.#failing = false;
      await saveHead(folder, chain, last);
    } catch (error) {
      if (!this.#failing) logger.error(`${folder}: cannot write a checkpoint, and will try again: ${messageOf(error)}`);
      this.#failing = true;
    }
  }
}
