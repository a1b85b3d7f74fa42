import { codeOf } from '../../core/errors.js';
import { Cursor } from '../../recorder/cursor.js';
import { LogTree } from '../../recorder/log-tree.js';
import { parseRecord } from '../../recorder/verify/chain.js';
import { leafHash, type Tree } from '../../recorder/verify/merkle.js';
import { provesConsistency, type TreeHead } from '../../recorder/verify/proof.js';
import { listSegments } from '../../recorder/verify/segments.js';

/** Checks that each of a log's checkpoints continues the one before, reading only the records in between. */
export class Follower {
  readonly #folder: string;
  #place: { readonly tree: Tree; readonly cursor: Cursor } | undefined;
  #last: Buffer | undefined;

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** Whether the last checkpoint that held ends with a `stop` record. */
  get stopped(): boolean {
    const record = this.#last && parseRecord(this.#last);
    return typeof record === 'object' && record.type === 'stop';
  }

  /** Whether the log on the disk leads from `older`, if there is one, to `newer`. It throws if the log cannot be read. */
  async continues(older: TreeHead | undefined, newer: TreeHead): Promise<boolean> {
    const place = this.#place;
    this.#place = undefined;
    if (place && older && place.tree.root().equals(older.root)) {
      await this.#advance(place.cursor, newer.size, (line) => place.tree.push(leafHash(line)));
      if (place.tree.root().equals(newer.root)) this.#place = place;
    }
    return this.#place !== undefined || (await this.#prove(older, newer, true)) || this.#prove(older, newer, false);
  }

  async #prove(older: TreeHead | undefined, newer: TreeHead, useCaches: boolean): Promise<boolean> {
    try {
      const log = new LogTree(this.#folder, useCaches);
      if (older?.size && !provesConsistency(older, newer, await log.consistency(older.size, newer.size))) return false;
      const tree = await log.upTo(newer.size);
      if (!tree.root().equals(newer.root)) return false;
      const cursor = new Cursor(
        this.#folder,
        listSegments(this.#folder).findLast((first) => first < newer.size),
      );
      await this.#advance(cursor, newer.size, () => {});
      this.#place = { tree, cursor };
      return true;
    } catch (error) {
      if (codeOf(error) === 'LOG_DAMAGED') return false;
      throw error;
    }
  }

  #advance(cursor: Cursor, size: number, take: (line: Buffer) => void): Promise<void> {
    return cursor.advance(({ bytes }) => {
      this.#last = bytes;
      take(bytes);
    }, size);
  }
}
