import { join } from 'node:path';
import type { ProcessId, Target } from '../../recorder/entries/worker.js';

export const runFolder = (dataDir: string): string => join(dataDir, 'run');
export const guardSocket = (dataDir: string): string => join(runFolder(dataDir), 'guard.sock');

/** How a hold must end, and when, if the worker does not end it first. */
export interface Lease {
  readonly incident: string;
  readonly target: Target;
  readonly kill: boolean;
  /** Without a kill: it stays frozen. */
  readonly pause?: boolean | undefined;
  /** On the host's monotonic clock. */
  readonly deadline: number;
  /** The leader of a process group that works on the target, and must not outlast the hold. */
  readonly tool?: ProcessId | undefined;
}

export interface TrapOrder {
  readonly workload: string;
  readonly target: Target;
  readonly windowMs: number;
  /** How long a killed child is held, where a detector may be about to say why it was killed. */
  readonly childGraceMs?: number | undefined;
}

/** A trapped process that has stopped on its way out. */
export interface Death {
  readonly workload: string;
  readonly target: Target;
  readonly at: string;
  readonly how: string;
  /** Whether it opens an incident by itself, or only if the workload is under suspicion. */
  readonly violent: boolean;
}

/** Each thread's general registers, as the kernel lays them out, in base64. */
export type Registers = Record<number, string>;

/** What the worker may ask, with the argument and the result of each. */
export interface Calls {
  hello: [null, { pid: number }];
  /** From a guard that is starting as a service. True if this one was started by a worker, and will make way. */
  makeWay: [null, boolean];
  arm: [Lease, null];
  /** `ended` is true if the target has been killed. */
  disarm: [{ incident: string; ended: boolean }, null];
  trap: [TrapOrder, null];
  /** Takes the trap off every workload but these. */
  keepTraps: [string[], null];
  /** Whether a traced process is stopped by job control. */
  isStopped: [number, boolean];
  /** Lets the dying processes of a trapped target go on. */
  decline: [Target, null];
  /** Traces a target if it is not yet, and from now on holds each of its processes as it exits. */
  catch: [Target, null];
  /** Whether every thread is held at its exit. */
  caught: [Target, boolean];
  /** Stops tracing, so that a target can die or, with `now`, so that CRIU can attach. */
  untrace: [{ target: Target; now: boolean }, null];
  registers: [Target, Registers];
}

export type Request = {
  [Op in keyof Calls]: { readonly id: number; readonly op: Op; readonly argument: Calls[Op][0] };
}[keyof Calls];

export type Reply =
  | { readonly id: number; readonly result: unknown }
  | { readonly id: number; readonly error: string }
  | { readonly death: Death };
