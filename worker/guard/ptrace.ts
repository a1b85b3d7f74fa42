// The kernel takes these calls only from the thread that seized the task: here, the guard's main thread.
import { constants } from 'node:os';
import { errno, libc } from '../../core/libc.js';

const ptrace = libc<[request: number, tid: number, address: number, data: number]>(
  'long ptrace(int, int, intptr_t, intptr_t)',
);
const ptraceInto = libc<[request: number, tid: number, address: number, data: Uint8Array]>(
  'long ptrace(int, int, intptr_t, void *)',
);
const waitpid = libc<[pid: number, status: Int32Array, options: number]>('int waitpid(int, void *, int)');
/** Gives back its first argument, and so the address of a buffer. */
const addressOf = libc<[buffer: Uint8Array, byte: number, length: number], number | bigint>(
  'uintptr_t memset(void *, int, size_t)',
);

const REQUEST = {
  cont: 7,
  detach: 17,
  message: 0x4201,
  registers: 0x4204,
  seize: 0x4206,
  interrupt: 0x4207,
  listen: 0x4208,
};
export const EVENT = { fork: 1, vfork: 2, clone: 3, exec: 4, exit: 6, stop: 128 } as const;
const OPTIONS = [EVENT.fork, EVENT.vfork, EVENT.clone, EVENT.exec, EVENT.exit].reduce(
  (all, event) => all | (1 << event),
  0,
);
const WAIT_ALL_NOW = 0x40000000 | 1;
const GENERAL_REGISTERS = 1;

/** Traces a thread and all that it starts, without stopping it. */
export function seize(tid: number): 'seized' | 'gone' | 'refused' {
  if (ptrace(REQUEST.seize, tid, 0, OPTIONS) === 0) return 'seized';
  return errno() === constants.errno.ESRCH ? 'gone' : 'refused';
}

export const interrupt = (tid: number): boolean => ptrace(REQUEST.interrupt, tid, 0, 0) === 0;
export const resume = (tid: number, signal: number): boolean => ptrace(REQUEST.cont, tid, 0, signal) === 0;
export const detach = (tid: number, signal: number): boolean => ptrace(REQUEST.detach, tid, 0, signal) === 0;
/** Leaves a thread stopped by job control, as it would be without a tracer. */
export const listen = (tid: number): boolean => ptrace(REQUEST.listen, tid, 0, 0) === 0;

const message = new BigUint64Array(new ArrayBuffer(128));

/** At a fork, the new task's id; at an exec, the thread's former id; at an exit, its wait status. */
export function eventMessage(tid: number): number | undefined {
  return ptraceInto(REQUEST.message, tid, 0, new Uint8Array(message.buffer)) === 0 ? Number(message[0]) : undefined;
}

const registers = Buffer.allocUnsafeSlow(1024);

export function readRegisters(tid: number): Buffer | undefined {
  const vector = new BigUint64Array(new ArrayBuffer(128));
  vector.set([BigInt(addressOf(registers, 0, registers.length)), BigInt(registers.length)]);
  if (ptraceInto(REQUEST.registers, tid, GENERAL_REGISTERS, new Uint8Array(vector.buffer)) !== 0) return undefined;
  return Buffer.from(registers.subarray(0, Number(vector[1])));
}

/** A traced thread has ended, or has stopped for `event`, or for `signal` where the event is 0. */
export type Report = { readonly tid: number; readonly ended: true } | Stop;

export interface Stop {
  readonly tid: number;
  readonly event: number;
  readonly signal: number;
}

const status = new Int32Array(new ArrayBuffer(128));

/** The next report that is waiting, if any. The guard has no children of its own to confuse with. */
export function nextReport(): Report | undefined {
  const tid = waitpid(-1, status, WAIT_ALL_NOW);
  if (tid <= 0) return undefined;
  const word = status[0] as number;
  return (word & 0xff) === 0x7f ? { tid, event: word >>> 16, signal: (word >>> 8) & 0xff } : { tid, ended: true };
}
