import type { Dropped, Principal, RulesEntry, Tier } from './common.js';

/** What a capture rule or a policy asked for, beyond the routine record. */
export interface CaptureFields {
  readonly tier: Tier;
  /** The capture rule: its name, or its place in the configuration. */
  readonly capture?: string | undefined;
  readonly contain?: readonly string[] | undefined;
  readonly dryRun?: true | undefined;
  /** Why the rule got less than it asks for. */
  readonly withheld?: 'anonymous' | 'revoked' | 'observe' | 'no-workload' | undefined;
  /** The decision that put this request's session under a mirror. */
  readonly mirrors?: string | undefined;
}

export interface Decision extends CaptureFields {
  readonly type: 'decision';
  readonly trace: string;
  readonly traceFrom?: 'client' | undefined;
  readonly action: string;
  /** The method that an override header asked for. */
  readonly override?: string | undefined;
  readonly resource: string;
  /** For an AuthZEN resource that is not a path. */
  readonly resourceType?: string | undefined;
  readonly host: string;
  readonly verdict: 'allow' | 'deny';
  readonly policy: string;
  readonly revision?: string | undefined;
  readonly rules?: readonly string[] | undefined;
  readonly reason?: string | undefined;
  /** Of Custos's own refusal. */
  readonly status?: number | undefined;
  readonly enforced?: false | undefined;
  readonly source: string;
  /** How the request came, if not to the proxy as plain HTTP. */
  readonly via?: string | undefined;
  readonly principal?: Principal | undefined;
  readonly actors?: readonly Principal[] | undefined;
  readonly session?: string | undefined;
  readonly token?: string | undefined;
  readonly certificate?: string | undefined;
  readonly device?: string | undefined;
  readonly risk?: number | undefined;
  readonly workload?: string | undefined;
  /** The route's data class, unless that is the default. */
  readonly class?: string | undefined;
}

/** A capture that the upstream's status caused, after the decision had been recorded. */
export interface LateCapture extends CaptureFields {
  readonly type: 'capture';
  readonly decision: string;
  readonly trace: string;
  readonly status: number;
  readonly workload?: string | undefined;
}

export type GatewayEntry =
  | Decision
  | LateCapture
  | Dropped
  | {
      readonly type: 'revocation.applied';
      readonly revocations: number;
      readonly cut: number;
      readonly decisions: readonly string[];
    }
  | RulesEntry
  | { readonly type: 'policy.loaded'; readonly policy: string; readonly engine: string; readonly config: string }
  | { readonly type: 'policy.refused'; readonly policy: string; readonly reason: string };
