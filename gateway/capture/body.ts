import { isUtf8 } from 'node:buffer';
import type { Masker } from '../../core/mask.js';
import type { HeaderMap } from '../../engines/engine.js';
import { maskTokens, maskUrl } from './mask.js';

/** What the bodies of all requests under way may hold together. Beyond it they are marked as truncated. */
export const MAX_HELD_BODY_BYTES = 32 * 1024 * 1024;

export interface KeptBody {
  /** Of all that passed, kept or not. */
  readonly size: number;
  readonly truncated: boolean;
  readonly text?: string;
  readonly base64?: string;
  /** A compressed body cannot be masked, so a data class does not keep it. */
  readonly withheld?: 'content-encoding';
}

export interface BodyBudget {
  held: number;
}

/** Keeps the start of a body as it streams by. */
export class BodyTap {
  readonly #budget: BodyBudget;
  #room: number;
  #chunks: Buffer[] = [];
  #kept = 0;
  #size = 0;

  constructor(limit: number, budget: BodyBudget) {
    this.#room = limit;
    this.#budget = budget;
  }

  get full(): boolean {
    return this.#size > this.#kept;
  }

  push(chunk: Buffer): void {
    this.#size += chunk.length;
    const length = Math.min(chunk.length, this.#room, MAX_HELD_BODY_BYTES - this.#budget.held);
    this.#room = length < chunk.length ? 0 : this.#room - length;
    if (length <= 0) return;
    this.#chunks.push(Buffer.from(chunk.subarray(0, length)));
    this.#kept += length;
    this.#budget.held += length;
  }

  /** What was kept, with JWTs, a form's credentials, card numbers and the data class's fields masked. */
  read(headers: HeaderMap, masker: Masker, regulated: boolean): KeptBody | undefined {
    if (this.#size === 0) return undefined;
    if (regulated && (headers['content-encoding'] ?? 'identity') !== 'identity')
      return { size: this.#size, truncated: true, withheld: 'content-encoding' };
    const raw = Buffer.concat(this.#chunks).toString('latin1');
    const bytes = Buffer.from(
      masker.text(/x-www-form-urlencoded/i.test(String(headers['content-type'])) ? maskUrl(raw) : maskTokens(raw)),
      'latin1',
    );
    const readable = isUtf8(bytes) && !/[^\t\n\r -\xff]/.test(raw);
    return {
      size: this.#size,
      truncated: this.full,
      ...(readable ? { text: bytes.toString() } : { base64: bytes.toString('base64') }),
    };
  }

  discard(): void {
    for (const chunk of this.#chunks) this.#budget.held -= chunk.length;
    this.#chunks = [];
    this.#room = 0;
  }
}
