import { type Machine, words } from './notes.js';
import type { Region } from './regions.js';

const HEADER_BYTES = 64;
const SEGMENT_BYTES = 56;
const TYPE = { core: 4, load: 1, note: 4 };

function segment(type: number, flags: number, ...fields: number[]): Buffer {
  return Buffer.concat([Buffer.from(Uint32Array.of(type, flags).buffer), words(fields)]);
}

/** All of a little-endian ELF64 core file that comes before its memory. The regions' stored bytes follow, in order. */
export function coreHead(machine: Machine, notes: Buffer, regions: readonly Region[], pageSize: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.set([0x7f, 0x45, 0x4c, 0x46, 2, 1, 1]);
  header.writeUInt16LE(TYPE.core, 16);
  header.writeUInt16LE(machine.elfCode, 18);
  header.writeUInt32LE(1, 20);
  header.writeUInt32LE(HEADER_BYTES, 32);
  header.writeUInt16LE(HEADER_BYTES, 52);
  header.writeUInt16LE(SEGMENT_BYTES, 54);
  header.writeUInt16LE(regions.length + 1, 56);

  const notesAt = HEADER_BYTES + SEGMENT_BYTES * (regions.length + 1);
  const memoryAt = Math.ceil((notesAt + notes.length) / pageSize) * pageSize;
  let offset = memoryAt;
  const loads = regions.map(({ mapping: { permissions }, start, size, stored }) => {
    const flags =
      (permissions[0] === 'r' ? 4 : 0) | (permissions[1] === 'w' ? 2 : 0) | (permissions[2] === 'x' ? 1 : 0);
    offset += stored;
    return segment(TYPE.load, flags, offset - stored, start, 0, stored, size, pageSize);
  });
  return Buffer.concat([header, segment(TYPE.note, 0, notesAt, 0, 0, notes.length, 0, 4), ...loads, notes], memoryAt);
}
