import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { messageOf } from '../../../core/errors.js';
import type { Registers } from '../../guard/protocol.js';
import { type ProcessStat, readStat, threadsOf } from '../../host/processes.js';
import type { Haul, Scene } from '../collector.js';
import { eachProcess } from '../each-process.js';
import { copyMemory } from './copy.js';
import { coreHead } from './elf.js';
import { MACHINE, type Machine, processNotes, registersFromProc, threadNote } from './notes.js';
import { planRegions, readMappings } from './regions.js';

const AT_PAGESZ = 6n;

function systemPageSize(): number {
  const auxv = readFileSync('/proc/self/auxv');
  for (let at = 0; at < auxv.length; at += 16)
    if (auxv.readBigUInt64LE(at) === AT_PAGESZ) return Number(auxv.readBigUInt64LE(at + 8));
  return 4096;
}

/** The embedded reader: `core.PID` for each process, read through `/proc`. It injects nothing, so stopping it harms nothing. */
export async function writeCores(scene: Scene, haul: Haul): Promise<void> {
  const machine = MACHINE;
  if (!machine) throw new Error(`the embedded reader knows x64 and arm64, not ${process.arch}`);
  let why = 'ptrace could not stop them';
  const registers = await scene
    .withGuard((guard) => guard.call('registers', scene.target))
    .catch((error: unknown): Registers => {
      why = messageOf(error);
      return {};
    });
  let partial = 0;
  const registersOf = (tid: number): Buffer => {
    const whole = Buffer.from(registers[tid] ?? '', 'base64');
    if (whole.length === machine.registerCount * 8) return whole;
    partial += 1;
    return registersFromProc(machine, tid);
  };
  try {
    await eachProcess(scene, haul, 'memory', (pid, tid) => writeCore(scene, haul, machine, { pid, tid, registersOf }));
  } finally {
    if (partial > 0)
      haul.notes.push(
        `${partial} threads have only their stack pointer and program counter among their registers: ${why}`,
      );
  }
}

interface Subject {
  readonly pid: number;
  readonly tid: number;
  registersOf(tid: number): Buffer;
}

async function writeCore(
  { staging, abort }: Scene,
  haul: Haul,
  machine: Machine,
  { pid, tid, registersOf }: Subject,
): Promise<void> {
  const pageSize = systemPageSize();
  const [mappings, command, auxv] = await Promise.all([
    readMappings(tid),
    readFile(`/proc/${tid}/cmdline`),
    readFile(`/proc/${tid}/auxv`),
  ]);
  if (!mappings.some(({ anonymous }) => anonymous > 0))
    throw new Error('the kernel has already taken its memory back, as it does after an out-of-memory kill');
  const regions = await planRegions(tid, mappings, pageSize, abort);
  const stat = readStat(pid) as ProcessStat;
  const threads = [tid, ...threadsOf(pid).filter((other) => other !== tid && readStat(other)?.state !== 'Z')];
  const [first, ...rest] = threads.map((each) => threadNote(stat, each, registersOf(each)));
  const notes = Buffer.concat([first as Buffer, processNotes(stat, command, auxv, mappings, pageSize), ...rest]);
  const head = coreHead(machine, notes, regions, pageSize);

  const file = await staging.create(`core.${pid}`);
  try {
    await file.write(head);
    const got = await copyMemory({ tid, regions, pageSize, file, position: head.length, abort });
    for (const [{ start, path, resident, anonymous, permissions }, bytes] of got) {
      const lost = (permissions[1] === 'w' ? resident : anonymous) - bytes;
      if (lost > 0)
        haul.missing.push({
          part: `memory of process ${pid}`,
          reason: `${lost} bytes at 0x${start.toString(16)} ${path} cannot be read, and stand as zeros`,
        });
    }
  } finally {
    await file.close();
  }
}
