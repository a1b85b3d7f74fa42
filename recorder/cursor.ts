import { type Line, listSegments, type Position, readSegment } from './verify/segments.js';

/** A place in a log that is still being written, from which its whole lines are read once each. */
export class Cursor {
  readonly #folder: string;
  #position: Position;
  #seq: number;

  constructor(folder: string, segment = 0) {
    this.#folder = folder;
    this.#position = { segment, offset: 0 };
    this.#seq = segment;
  }

  /** Gives `take` each line that has come since, stopping before record `end`. It passes over segments that are gone. */
  async advance(take: (line: Line, seq: number) => void, end = Number.POSITIVE_INFINITY): Promise<void> {
    for (const segment of listSegments(this.#folder).filter((first) => first >= this.#position.segment)) {
      if (this.#seq >= end) return;
      if (segment > this.#position.segment) [this.#position, this.#seq] = [{ segment, offset: 0 }, segment];
      for await (const lines of readSegment(this.#folder, this.#position)) {
        for (const line of lines) {
          if (this.#seq >= end) return;
          if (line.torn) continue;
          take(line, this.#seq++);
          this.#position = { segment, offset: line.offset + line.length + 1 };
        }
      }
    }
  }
}
