import { sha256 } from '../../core/ids.js';

export const MAX_KEPT_TIMES = 1_000_000;
const HASH_DIGITS = 13;
const HASHES = 16 ** HASH_DIGITS;

/**
 * Counts distinct timestamps in bounded memory. In a sorted stream each change is a new one, at any length.
 * Otherwise their hashes are kept, and when there are too many only those of an ever smaller range, as a sample.
 */
export class DistinctTimes {
  readonly #limit: number;
  readonly #kept = new Set<number>();
  #below = HASHES;
  #last: string | undefined;
  #changes = 0;
  #sortedAsText = true;
  #sortedAsNumbers = true;

  constructor(limit: number = MAX_KEPT_TIMES) {
    this.#limit = limit;
  }

  add(time: string): void {
    const last = this.#last;
    if (time === last) return;
    if (last !== undefined) {
      this.#sortedAsText &&= time > last;
      this.#sortedAsNumbers &&= Number(time) > Number(last);
    }
    this.#last = time;
    this.#changes++;
    const hash = Number.parseInt(sha256(time).slice(0, HASH_DIGITS), 16);
    if (hash < this.#below) this.#kept.add(hash);
    while (this.#kept.size > this.#limit) {
      this.#below /= 2;
      for (const each of this.#kept) if (each >= this.#below) this.#kept.delete(each);
    }
  }

  result(): { distinct: number; exact: boolean } {
    if (this.#sortedAsText || this.#sortedAsNumbers) return { distinct: this.#changes, exact: true };
    const distinct = Math.min(this.#changes, this.#kept.size * (HASHES / this.#below));
    return { distinct, exact: this.#below === HASHES };
  }
}
