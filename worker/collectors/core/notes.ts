// The notes of a Linux core file, in the layouts of the kernel's 64-bit `elf_prstatus` and `elf_prpsinfo`.
import { type ProcessStat, readProc, readStatus } from '../../host/processes.js';
import type { Mapping } from './regions.js';

export interface Machine {
  readonly elfCode: number;
  readonly registerCount: number;
  readonly stackPointer: number;
  readonly programCounter: number;
}

const MACHINES: Partial<Record<string, Machine>> = {
  x64: { elfCode: 62, registerCount: 27, stackPointer: 19, programCounter: 16 },
  arm64: { elfCode: 183, registerCount: 34, stackPointer: 31, programCounter: 32 },
};

export const MACHINE: Machine | undefined = MACHINES[process.arch];

const NOTE = { status: 1, info: 3, auxv: 6, files: 0x46494c45 };
const REGISTERS_AT = 112;

export function words(values: readonly (number | bigint)[]): Buffer {
  return Buffer.from(BigUint64Array.from(values, BigInt).buffer);
}

function note(type: number, content: Buffer): Buffer {
  const head = Buffer.from(Uint32Array.of(5, content.length, type).buffer);
  return Buffer.concat([head, Buffer.from('CORE\0\0\0\0'), content, Buffer.alloc(-content.length & 3)]);
}

function writeIds(into: Buffer, at: number, id: number, { parent, group, session }: ProcessStat): void {
  for (const [index, value] of [id, parent, group, session].entries()) into.writeInt32LE(value, at + index * 4);
}

/** Without ptrace, `/proc` still tells a stopped thread's stack pointer and program counter. */
export function registersFromProc(machine: Machine, tid: number): Buffer {
  const values = Array<bigint>(machine.registerCount).fill(0n);
  const [, stack, counter] = /(0x\w+) (0x\w+)\n$/.exec(readProc(tid, `task/${tid}/syscall`) ?? '') ?? [];
  values[machine.stackPointer] = BigInt(stack ?? 0);
  values[machine.programCounter] = BigInt(counter ?? 0);
  return words(values);
}

export function threadNote(stat: ProcessStat, tid: number, registers: Buffer): Buffer {
  const content = Buffer.alloc(REGISTERS_AT + registers.length + 8);
  writeIds(content, 32, tid, stat);
  registers.copy(content, REGISTERS_AT);
  return note(NOTE.status, content);
}

export function processNotes(
  stat: ProcessStat,
  command: Buffer,
  auxv: Buffer,
  mappings: readonly Mapping[],
  pageSize: number,
): Buffer {
  const info = Buffer.alloc(136);
  info.write(stat.state, 1, 1);
  info.writeUInt32LE(Number.parseInt(readStatus(stat.pid, 'Uid') ?? '0', 10), 16);
  info.writeUInt32LE(Number.parseInt(readStatus(stat.pid, 'Gid') ?? '0', 10), 20);
  writeIds(info, 24, stat.pid, stat);
  info.write(stat.name, 40, 15);
  info.write(command.toString('utf8', 0, 256).replaceAll('\0', ' ').trim(), 56, 79);

  const files = mappings.filter(({ path }) => path.startsWith('/'));
  const ranges = words([
    files.length,
    pageSize,
    ...files.flatMap(({ start, end, offset }) => [start, end, Math.floor(offset / pageSize)]),
  ]);
  const paths = Buffer.from(files.map(({ path }) => `${path}\0`).join(''));
  return Buffer.concat([
    note(NOTE.info, info),
    note(NOTE.auxv, auxv),
    note(NOTE.files, Buffer.concat([ranges, paths])),
  ]);
}
