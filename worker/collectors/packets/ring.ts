const RECORD_HEAD_BYTES = 16;
/** Packets are dropped from the buffer one of this many parts at a time. */
const PARTS = 8;
const LINUX_COOKED = 113;
const MAX_SNAP_BYTES = 256 * 1024;

/** The most recent packets, as pcap records, in a fixed amount of memory. */
export class PacketRing {
  /** Packets longer than this are cut. */
  readonly snapLength: number;
  readonly #parts: { bytes: Buffer; used: number }[];

  constructor(capacity: number) {
    const size = Math.floor(capacity / PARTS);
    this.snapLength = Math.min(MAX_SNAP_BYTES, size - RECORD_HEAD_BYTES);
    this.#parts = Array.from({ length: PARTS }, () => ({ bytes: Buffer.allocUnsafeSlow(size), used: 0 }));
  }

  push(micros: number, packet: Buffer, wireLength: number): void {
    const length = Math.min(packet.length, this.snapLength);
    let part = this.#parts.at(-1) as { bytes: Buffer; used: number };
    if (part.used + RECORD_HEAD_BYTES + length > part.bytes.length) {
      part = { bytes: (this.#parts.shift() as typeof part).bytes, used: 0 };
      this.#parts.push(part);
    }
    for (const word of [Math.floor(micros / 1e6), micros % 1e6, length, wireLength])
      part.used = part.bytes.writeUInt32LE(word, part.used);
    part.used += packet.copy(part.bytes, part.used, 0, length);
  }

  toPcap(): Buffer {
    const header = Buffer.alloc(24);
    for (const [index, word] of [0xa1b2c3d4, 0x00040002, 0, 0, this.snapLength, LINUX_COOKED].entries())
      header.writeUInt32LE(word, index * 4);
    return Buffer.concat([header, ...this.#parts.map(({ bytes, used }) => bytes.subarray(0, used))]);
  }
}
