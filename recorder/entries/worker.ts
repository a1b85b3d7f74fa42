import type { Bucket, Rate } from '../../core/token-bucket.js';
import type { Dropped, Identified } from './common.js';
import type { HoldAnswer, Pod, ResponseEntry } from './signals.js';

export type { Severity } from './common.js';

/** A pid alone can come to mean another process. With its start time, in clock ticks since boot, it cannot. */
export interface ProcessId {
  readonly pid: number;
  readonly start: number;
}

export interface Cgroup {
  readonly version: 1 | 2;
  readonly path: string;
  /** Tells it from a later cgroup of the same path. */
  readonly inode: string;
}

/** One running instance of a workload, resolved once, and enough for any process to release it. */
export interface Target {
  readonly runtime: string;
  /** The container's full id, or the pid. */
  readonly id: string;
  readonly boot: string;
  readonly main: ProcessId;
  /** Only a cgroup that the workload has to itself. Without one it is held with SIGSTOP. */
  readonly cgroup?: Cgroup | undefined;
  /** The processes that were held. While one of them lives, it is still this instance. */
  readonly members?: readonly ProcessId[] | undefined;
  /** Someone else had already paused it, so a release without containment leaves it so. */
  readonly paused?: boolean | undefined;
  readonly container?: Container | undefined;
}

export interface Container {
  readonly name: string;
  readonly image?: string | undefined;
  /** runc's state folder, where runc can checkpoint it. */
  readonly runcRoot?: string | undefined;
  readonly bundle?: string | undefined;
  readonly upperDir?: string | undefined;
  /** Where its output is: an engine's socket, or a folder of log files. */
  readonly engine?: string | undefined;
  readonly logs?: string | undefined;
  readonly pod?: Pod | undefined;
}

/** What asked for a capture. */
export interface Cause extends Identified {
  /** `alerts` is no attack of its own: it keeps a few seconds' raw alerts, whatever came of them. */
  readonly cause: 'request' | 'operator' | 'trap' | 'signal' | 'playbook' | 'kubernetes' | 'alerts';
  readonly job?: string | undefined;
  /** The gateway's record. */
  readonly decision?: string | undefined;
  readonly trace?: string | undefined;
  readonly source?: string | undefined;
  /** The worker's record of the signal. */
  readonly signal?: string | undefined;
  readonly rule?: string | undefined;
  /** Who asked, what the detector called it, or how the trapped process ended. */
  readonly detail?: string | undefined;
  /** When the cause happened, and when the worker took it up. */
  readonly signalled: string;
  readonly received: string;
  /** The containment that will follow. */
  readonly contain: readonly string[];
  /** Why containment that was asked for will not. */
  readonly withheld?: string | undefined;
  /** What would have followed, were it not a dry run. */
  readonly wouldContain?: readonly string[] | undefined;
}

export interface Missing {
  readonly part: string;
  readonly reason: string;
}

/** What one collector got. */
export interface Collected {
  readonly collector: string;
  readonly tool: string;
  readonly started: string;
  readonly ended: string;
  readonly artifacts: readonly string[];
  readonly missing: readonly Missing[];
  /** Such as why CRIU was not used. */
  readonly notes: readonly string[];
}

export interface Sealed {
  readonly artifact: string;
  /** Of the plain bytes. */
  readonly sha256: string;
  readonly size: number;
  /** Of the master. */
  readonly stored: { readonly sha256: string; readonly size: number };
  /** The data class whose key opens it, unless that is the default. */
  readonly class?: string | undefined;
  /** For a gateway's evidence: its job, and the capture job that it follows. */
  readonly job?: string | undefined;
  readonly follows?: string | undefined;
}

/** A master has reached the store, as this version of its object. */
export interface Stored extends Pick<Sealed, 'artifact' | 'stored'> {
  readonly type: 'artifact.stored';
  readonly store: string;
  readonly version: string;
  readonly lockedUntil?: string | undefined;
}

/** A network namespace. Its inode is soon used again, so it is the same only while one of its `keepers` runs in it. */
export interface Network {
  readonly inode: string;
  /** Its oldest processes, such as a pod's sandbox. */
  readonly keepers: readonly ProcessId[];
}

/** The outcome of a containment action other than a kill. */
export interface Acted {
  readonly action: string;
  readonly at: string;
  /** Tells apart the identities that one incident revokes. */
  readonly subject?: string | undefined;
  readonly note?: string | undefined;
  /** What an isolation has cut off. */
  readonly network?: Network | undefined;
}

export type IncidentStatus = 'complete' | 'partial' | 'failed';
export type ReleaseReason =
  | 'capture-complete'
  | 'durable-commit'
  | 'containment-priority'
  | 'no-capture'
  | 'window-ended'
  | 'commit-failed'
  | 'hold-failed'
  | 'recovery';

export interface Opened extends Cause {
  readonly type: 'incident.opened';
  readonly workload?: string | undefined;
  readonly tier: 'targeted' | 'full';
  /** Why a full capture became a targeted one. */
  readonly refused?: string | undefined;
  /** Whose share of the budget paid for it. */
  readonly charged?: string | undefined;
  readonly decisions?: readonly string[] | undefined;
  readonly target?: Target | undefined;
  /** Why there is no target. */
  readonly unresolved?: string | undefined;
  readonly release?: string | undefined;
  readonly windowMs?: number | undefined;
}

/** `at` is when a step happened, which is earlier than its record if the disk was full or the guard took it. */
export type Step =
  | Opened
  | ({ readonly type: 'incident.joined'; readonly workload: string | undefined } & Cause)
  | {
      readonly type: 'hold.active';
      readonly at: string;
      readonly method: string;
      readonly members?: readonly ProcessId[] | undefined;
    }
  | ({ readonly type: 'capture.collected' } & Collected)
  | ({ readonly type: 'capture.missed' } & Missing)
  | { readonly type: 'capture.finished'; readonly at: string; readonly bytes: number }
  | { readonly type: 'hold.released'; readonly at: string; readonly why: ReleaseReason }
  | { readonly type: 'contained'; readonly at: string; readonly action: string; readonly by: 'worker' | 'guard' }
  | { readonly type: 'thawed'; readonly at: string; readonly by: 'worker' | 'guard' }
  | { readonly type: 'release.failed'; readonly at: string; readonly action: string; readonly reason: string }
  | ({ readonly type: 'action.done' } & Acted)
  | ({ readonly type: 'action.failed'; readonly reason: string } & Acted)
  | ({ readonly type: 'artifact.sealed' } & Sealed)
  | Stored
  | { readonly type: 'incident.closed'; readonly status: IncidentStatus; readonly missing: readonly Missing[] };

export type IncidentEntry = Step & {
  readonly incident: string;
  readonly decision?: string | undefined;
  readonly trace?: string | undefined;
};

export interface BudgetState {
  readonly captures?: Bucket | undefined;
  readonly bytes?: Bucket | undefined;
  readonly identities: Readonly<Record<string, Bucket>>;
}

/** All live state, so that a restart need read only what follows it. */
export interface State {
  readonly type: 'state';
  readonly budget: BudgetState;
  /** The budget's size, for a reader that lacks the worker's configuration. */
  readonly allowance?: Rate | undefined;
  /** For each workload or instance, in milliseconds: its last containment by a request, and its last incident. */
  readonly contained: Readonly<Record<string, number>>;
  readonly suspected: Readonly<Record<string, number>>;
  readonly jobs: readonly string[];
  readonly answers?: readonly HoldAnswer[] | undefined;
  /** No incident that is still open, and no pause, isolation or notice that still stands, has a record before this `seq`. */
  readonly openSince: number;
}

export type WorkerEntry =
  | IncidentEntry
  | ResponseEntry
  | State
  | Dropped
  | {
      readonly type: 'job.refused';
      readonly job: string;
      readonly decision?: string | undefined;
      readonly reason: string;
    }
  | { readonly type: 'trap.set'; readonly workload: string; readonly target: Target }
  | { readonly type: 'trap.missed'; readonly workload: string; readonly at: string; readonly detail: string };
