import type { Severity } from '../../recorder/entries/common.js';

/** What each lane can always hold. */
export const OWN_ROOM: Load = { count: 1000, bytes: 2 * 1024 * 1024 };
/** What the lanes of one severity, or all those of repeats, can hold together beyond that. */
export const SHARED_ROOM: Load = { count: 10_000, bytes: 16 * 1024 * 1024 };

interface Load {
  count: number;
  bytes: number;
}

/** Which lane an alert waits in. */
export interface Place {
  readonly detector: string;
  readonly severity: Severity;
  readonly repeat: boolean;
}

interface Lane<T> extends Place {
  readonly waiting: { readonly item: T; readonly bytes: number }[];
  readonly load: Load;
  readonly shared: Load;
}

export const laneName = ({ detector, severity, repeat }: Place): string => `${detector} ${severity} ${repeat}`;

const fits = (load: Load, bytes: number, room: Load): boolean =>
  load.count < room.count && load.bytes + bytes <= room.bytes;

/** A queue for each severity of each source, and another for its repeats. None can crowd another out. */
export class Lanes<T> {
  readonly #lanes = new Map<string, Lane<T>>();
  readonly #shared = new Map<string, Load>();

  hasRoom(place: Place, bytes: number): boolean {
    const { load, shared } = this.#laneAt(place);
    return fits(load, bytes, OWN_ROOM) || fits(shared, bytes, SHARED_ROOM);
  }

  add(place: Place, item: T, bytes: number): void {
    const lane = this.#laneAt(place);
    lane.waiting.push({ item, bytes });
    this.#weigh(lane, 1, bytes);
  }

  /** Sources take turns. */
  next(severity: Severity, repeat: boolean): T | undefined {
    for (const [name, lane] of this.#lanes) {
      const first = lane.severity === severity && lane.repeat === repeat && lane.waiting.shift();
      if (!first) continue;
      this.#weigh(lane, -1, -first.bytes);
      this.#lanes.delete(name);
      this.#lanes.set(name, lane);
      return first.item;
    }
    return undefined;
  }

  #weigh({ load, shared }: Lane<T>, count: number, bytes: number): void {
    for (const each of [load, shared]) {
      each.count += count;
      each.bytes += bytes;
    }
  }

  #laneAt(place: Place): Lane<T> {
    let lane = this.#lanes.get(laneName(place));
    if (!lane) {
      const group = place.repeat ? 'repeats' : place.severity;
      const shared = this.#shared.get(group) ?? { count: 0, bytes: 0 };
      lane = { ...place, waiting: [], load: { count: 0, bytes: 0 }, shared };
      this.#shared.set(group, shared);
      this.#lanes.set(laneName(place), lane);
    }
    return lane;
  }
}
