import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { now } from '../../core/clock.js';
import { codeOf, unlessMissing } from '../../core/errors.js';
import type { ProcessId } from '../../recorder/entries/worker.js';

/** Linux reports times to programs in these units on every architecture that Node runs on. */
const TICKS_PER_SECOND = 100;
const KERNEL_THREAD = 0x00200000;

export interface ProcessStat extends ProcessId {
  readonly name: string;
  readonly state: string;
  readonly parent: number;
  readonly group: number;
  readonly session: number;
  readonly threads: number;
  readonly kernel: boolean;
}

/** A file of `/proc/PID`, or undefined if the process has gone. */
export function readProc(pid: number, file: string, encoding: BufferEncoding = 'utf8'): string | undefined {
  return unlessMissing(() => readFileSync(`/proc/${pid}/${file}`, encoding));
}

/** Also takes a thread's id. */
export function readStat(pid: number): ProcessStat | undefined {
  const text = readProc(pid, `task/${pid}/stat`);
  if (!text) return undefined;
  // A process names itself, and may put spaces and brackets in its name.
  const close = text.lastIndexOf(')');
  const fields = text.slice(close + 2).split(' ');
  const field = (index: number): number => Number(fields[index]);
  return {
    pid,
    name: text.slice(text.indexOf('(') + 1, close),
    state: fields[0] as string,
    parent: field(1),
    group: field(2),
    session: field(3),
    kernel: (field(6) & KERNEL_THREAD) !== 0,
    threads: field(17),
    start: field(19),
  };
}

/** A field of `/proc/PID/status`. */
export function readStatus(pid: number, field: string): string | undefined {
  return new RegExp(`^${field}:\\s*(.*)$`, 'm').exec(readProc(pid, 'status') ?? '')?.[1];
}

/** A process whose first thread has ended looks like a zombie while its others run on. */
export function isLive(stat: ProcessStat | undefined): stat is ProcessStat {
  return stat !== undefined && (!'ZX'.includes(stat.state) || stat.threads > 1);
}

export function isRunning({ pid, start }: ProcessId): boolean {
  const stat = readStat(pid);
  return isLive(stat) && stat.start === start;
}

/** The same for one instance, whichever workload names it. */
export function instanceKey({ main }: { readonly main: ProcessId }): string {
  return `${main.pid}:${main.start}`;
}

export function identify(pid: number): ProcessId | undefined {
  const stat = readStat(pid);
  return isLive(stat) ? { pid, start: stat.start } : undefined;
}

export function threadsOf(pid: number): number[] {
  return (unlessMissing(() => readdirSync(`/proc/${pid}/task`)) ?? []).map(Number);
}

/** The thread through which to read a process: its first, unless that has ended and given up the memory and files. */
export function liveThread(pid: number): number {
  const hasMemory = (tid: number): boolean => Number.parseInt(readProc(tid, 'statm') ?? '0', 10) > 0;
  return hasMemory(pid) ? pid : (threadsOf(pid).find(hasMemory) ?? pid);
}

/** The roots and all their descendants. */
export function withDescendants(roots: readonly number[]): number[] {
  const childrenOf = existsSync('/proc/thread-self/children') ? listedChildren : scannedChildren();
  const found = new Set(roots);
  for (const pid of found) for (const child of childrenOf(pid)) found.add(child);
  return [...found];
}

function listedChildren(pid: number): number[] {
  return threadsOf(pid).flatMap((tid) =>
    (readProc(pid, `task/${tid}/children`) ?? '').split(' ').filter(Boolean).map(Number),
  );
}

/** For kernels built without the `children` file. */
function scannedChildren(): (pid: number) => number[] {
  const all = readdirSync('/proc').flatMap((name) => (/^\d+$/.test(name) && readStat(Number(name))) || []);
  return (pid) => all.filter(({ parent }) => parent === pid).map((child) => child.pid);
}

/** When a process started, in wall-clock milliseconds, to within two ticks. */
export function startedAt({ start }: ProcessId): number {
  return now() - (Number.parseFloat(readFileSync('/proc/uptime', 'utf8')) - start / TICKS_PER_SECOND) * 1000;
}

let boot: string | undefined;

/** Pids and start times repeat after a reboot. */
export function bootId(): string {
  boot ??= readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  return boot;
}

/** Signals a process unless it has gone. */
export function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch (error) {
    if (codeOf(error) !== 'ESRCH') throw error;
  }
}
