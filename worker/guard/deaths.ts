import { constants } from 'node:os';
import type { Target } from '../../recorder/entries/worker.js';
import { readProc, readStat, readStatus, threadsOf } from '../host/processes.js';

/** Signals that ask a process to end. */
const POLITE = new Set(['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGPIPE']);
/** First processes that only start the real one. */
const WRAPPERS = /^(tini|docker-init|dumb-init|catatonit|sh|bash|dash|ash)$/;
const EXIT_GROUP = process.arch === 'x64' ? 231 : 94;

export interface Ending {
  readonly pid: number;
  readonly how: string;
  /** The main process, or the one that a wrapper such as tini runs. */
  readonly main: boolean;
  /** By SIGKILL or a crash. */
  readonly violent: boolean;
}

/** How a process is ending, given one thread at its exit. Undefined where only that thread ends. */
export function endingOf(target: Target, tid: number, status: number, held: ReadonlySet<number>): Ending | undefined {
  const pid = Number(readStatus(tid, 'Tgid'));
  const signal = Object.entries(constants.signals).find(([, number]) => number === (status & 0x7f))?.[0];
  const bySignal = (status & 0x7f) !== 0;
  const violent = bySignal && !POLITE.has(signal ?? '');
  const isFirst = pid === target.main.pid;
  if (!isFirst && !violent) return undefined;
  const others = (): number[] => threadsOf(pid).filter((other) => other !== tid && readStat(other)?.state !== 'Z');
  // An exec also ends a process's other threads, and waits for them: those must not be held.
  const whole =
    bySignal ||
    Number.parseInt(readProc(tid, `task/${tid}/syscall`) ?? '', 10) === EXIT_GROUP ||
    others().length === 0 ||
    others().some((other) => held.has(other));
  if (!whole) return undefined;
  const wrapped =
    readStat(pid)?.parent === target.main.pid &&
    WRAPPERS.test(readStat(target.main.pid)?.name ?? '') &&
    isOnlyChild(target);
  const how = bySignal
    ? `was killed by ${signal ?? `signal ${status & 0x7f}`}`
    : `exited with status ${(status >> 8) & 0xff}`;
  return { pid, how: `process ${pid} ${how}`, main: isFirst || wrapped, violent };
}

function isOnlyChild({ main }: Target): boolean {
  return readProc(main.pid, `task/${main.pid}/children`)?.trim().split(' ').length === 1;
}
