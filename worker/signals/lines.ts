import { MAX_ALERT_BYTES } from './signal.js';

/** Where a stream's lines go. Each may give a promise of having been handled. */
export interface LineSink {
  line(bytes: Buffer): Promise<unknown> | undefined;
  tooLong(): void;
}

/** Cuts chunks into lines. A half-written one waits for its end, and an overlong one is passed over without being held. */
export class Lines {
  /** Bytes since the last newline. */
  pending = 0;
  readonly #sink: LineSink;
  #parts: Buffer[] = [];

  constructor(sink: LineSink) {
    this.#sink = sink;
  }

  /** Resolves once the whole lines of this chunk have been handled. */
  push(chunk: Buffer): Promise<unknown> {
    const handling: unknown[] = [];
    let from = 0;
    for (let end = chunk.indexOf(10); end >= 0; from = end + 1, end = chunk.indexOf(10, from)) {
      this.#add(chunk.subarray(from, end));
      if (this.pending > MAX_ALERT_BYTES) this.#sink.tooLong();
      else handling.push(this.#emit(Buffer.concat(this.#parts)));
      [this.#parts, this.pending] = [[], 0];
    }
    this.#add(Buffer.from(chunk.subarray(from)));
    return Promise.all(handling);
  }

  /** A file that was cut under a writer that does not append begins with NULs. */
  #add(part: Buffer): void {
    const holes = this.pending === 0 && part[0] === 0 ? part.findIndex((byte) => byte !== 0) : 0;
    if (holes < 0) return;
    this.pending += part.length - holes;
    if (this.pending <= MAX_ALERT_BYTES) this.#parts.push(part.subarray(holes));
  }

  #emit(line: Buffer): unknown {
    const bytes = line.at(-1) === 13 ? line.subarray(0, -1) : line;
    return bytes.some((byte) => byte > 32) ? this.#sink.line(bytes) : undefined;
  }
}
