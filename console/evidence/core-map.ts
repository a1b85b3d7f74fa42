const ELF_64_LITTLE = Buffer.from('\x7fELF\x02\x01', 'latin1');
const HEADER_BYTES = 64;
const SEGMENT_BYTES = 56;
const MAX_TABLE_END = HEADER_BYTES + 65_535 * SEGMENT_BYTES;
const LOAD = 1;

/** Reads the table of an ELF core as its bytes go by, to tell where in memory a place in the file was. */
export class CoreMap {
  #head: Buffer | undefined = Buffer.alloc(0);
  readonly #segments: { offset: number; size: number; address: bigint }[] = [];

  take(chunk: Uint8Array): void {
    if (!this.#head) return;
    const head = Buffer.concat([this.#head, chunk]);
    this.#head = head;
    if (head.length < HEADER_BYTES) return;
    const first = Number(head.readBigUInt64LE(32));
    const end = first + head.readUInt16LE(56) * SEGMENT_BYTES;
    const isCore = head.subarray(0, 6).equals(ELF_64_LITTLE) && end <= MAX_TABLE_END;
    if (isCore && head.length < end) return;
    this.#head = undefined;
    for (let at = first; isCore && at < end; at += SEGMENT_BYTES) {
      if (head.readUInt32LE(at) !== LOAD) continue;
      const [offset, size] = [Number(head.readBigUInt64LE(at + 8)), Number(head.readBigUInt64LE(at + 32))];
      this.#segments.push({ offset, size, address: head.readBigUInt64LE(at + 16) });
    }
  }

  addressAt(place: number): string | undefined {
    const segment = this.#segments.find(({ offset, size }) => offset <= place && place < offset + size);
    return segment && `0x${(segment.address + BigInt(place - segment.offset)).toString(16)}`;
  }
}
