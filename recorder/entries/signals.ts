import type { Identified, Severity, Tier } from './common.js';

export interface Pod {
  readonly namespace: string;
  readonly name: string;
  readonly uid?: string | undefined;
}

/** Where an alert's exact bytes are: in `alerts.jsonl` of the incident `batch`. */
export interface RawAlert {
  readonly sha256: string;
  readonly size: number;
  /** Absent where the disk had no room. */
  readonly batch?: string | undefined;
  readonly offset?: number | undefined;
}

/** Why a signal has no workload to act on. */
export type Unaimed = 'host' | 'no-target' | 'unknown-target' | 'ambiguous-target' | 'replaced' | 'expired';

export interface Asked {
  /** The pid and start time of its target. */
  readonly instance?: string | undefined;
  readonly contain: readonly string[];
  readonly withheld?: string | undefined;
  readonly dryRun?: boolean | undefined;
}

export interface SignalEntry extends Identified {
  readonly type: 'signal';
  readonly detector: string;
  /** By the detector's clock, and by the worker's. */
  readonly sourceTime?: string | undefined;
  readonly received: string;
  readonly severity: Severity;
  readonly risk?: number | undefined;
  readonly name?: string | undefined;
  readonly category?: string | undefined;
  readonly tags?: readonly string[] | undefined;
  readonly killed?: boolean | undefined;
  readonly trace?: string | undefined;
  readonly workload?: string | undefined;
  readonly container?: string | undefined;
  readonly pod?: Pod | undefined;
  readonly addresses?: readonly string[] | undefined;
  readonly outcome: 'acted' | 'no-rule' | Unaimed;
  readonly reason?: string | undefined;
  readonly rule?: string | undefined;
  readonly tier?: Tier | undefined;
  /** With `acted`: what it asks of its incident, so that a restart can finish what a crash cut short. */
  readonly asked?: Asked | undefined;
  readonly raw: RawAlert;
}

/** What gateways are told about an identity. It stands until `expires`. */
export type Notice = Identified &
  (
    | {
        readonly type: 'revoked';
        readonly scope: readonly string[];
        readonly expires: string;
        readonly incident?: string;
        readonly operator?: string;
      }
    | { readonly type: 'revocation.lifted'; readonly operator: string }
    | { readonly type: 'risk.set'; readonly risk: number; readonly expires: string }
  );

/** What a playbook was told. `key` stands for its Idempotency-Key, and `asked` for its request. */
export interface HoldAnswer {
  readonly key: string;
  readonly asked: string;
  readonly incident: string;
  readonly workload: string;
  readonly instance: string;
  readonly status: string;
  readonly contained: boolean;
  readonly at: string;
}

export type ResponseEntry =
  | SignalEntry
  | Notice
  | {
      readonly type: 'signal.repeated';
      readonly signal?: string | undefined;
      readonly repeats: number;
      readonly last: string;
    }
  | ({ readonly type: 'hold.answered' } & HoldAnswer)
  | {
      readonly type: 'resumed';
      readonly workload: string;
      readonly instance: string;
      /** The inode of its network, if that was reconnected. */
      readonly network?: string | undefined;
      readonly undone: readonly string[];
      readonly operator: string;
      readonly incident?: string | undefined;
    }
  | {
      readonly type: 'admission';
      readonly pod: Pod;
      readonly operation: 'delete' | 'evict';
      readonly user?: string | undefined;
      readonly allowed: boolean;
      readonly incident: string;
    };
