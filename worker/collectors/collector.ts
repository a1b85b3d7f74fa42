import type { WorkloadConfig } from '../../core/config/worker.js';
import { VERSION } from '../../core/version.js';
import type { Missing, ProcessId, Target } from '../../recorder/entries/worker.js';
import type { GuardClient } from '../guard/client.js';
import type { Staging } from '../incidents/staging.js';
import type { PacketRecorder } from './packets/recorder.js';

export const OWN_TOOL = `custos ${VERSION}`;

/** A held workload, and what a collector may use on it. */
export interface Scene {
  readonly target: Target;
  readonly workload: WorkloadConfig;
  readonly members: readonly ProcessId[];
  readonly staging: Staging;
  /** Fires at the release. What is read after it is no longer the held state. */
  readonly abort: AbortSignal;
  /** On the monotonic clock. */
  readonly deadline: number;
  readonly packets: PacketRecorder | undefined;
  /** Whether the hold is known to end in a kill. */
  endsInKill(): boolean;
  /** Whether its processes are already dying, held by the exit trap. */
  isDying(): boolean;
  /** Whatever involves the guard stopping threads. The release waits for it, since it may freeze the target again. */
  withGuard<T>(use: (guard: GuardClient) => Promise<T>): Promise<T>;
  /** Names the process group of a program that works on the target, so that it ends with the hold. */
  watchTool(tool: ProcessId | undefined): void;
}

/** What a collector has to say, filled in as it goes so that a failure loses none of it. */
export interface Haul {
  tool: string;
  readonly missing: Missing[];
  readonly notes: string[];
}

/** Writes one kind of evidence into the staging folder. */
export interface Collector {
  readonly name: string;
  /** A part that does not apply is not missing. */
  applies(scene: Scene): boolean;
  collect(scene: Scene, haul: Haul): Promise<void>;
}
