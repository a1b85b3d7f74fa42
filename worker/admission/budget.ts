// The capture budget. It does no I/O: the time and the free space are arguments.
import type { BudgetConfig } from '../../core/config/worker.js';
import { charge, type Rate, tokensAt } from '../../core/token-bucket.js';
import type { BudgetState, Severity } from '../../recorder/entries/worker.js';

/** Only an admitted capture makes a bucket, and a full one is forgotten, so this is reached only with a very large budget. */
export const MAX_IDENTITY_BUCKETS = 400;
const SECONDS_PER_DAY = 86_400;

export const FULL_BUDGET: BudgetState = { identities: {} };

export interface Claim {
  /** Whose share pays. Without one, only the global budget does. */
  readonly identity: string | undefined;
  readonly severity: Severity;
  /** By an operator, who has the worker's own rights: the budget is against attackers. */
  readonly ordered?: boolean;
  readonly time: number;
  readonly freeBytes: number;
}

export type Refusal = 'free-space' | 'byte-budget' | 'budget' | 'reserve' | 'identity-budget';

/** The paper's c/(K+1): K identities that flood together still leave one share over. */
function identityRate({ rate, burst, identities, identityBurst }: BudgetConfig): Rate {
  return {
    rate: rate / (identities + 1),
    burst: identityBurst ?? Math.max(1, Math.ceil(burst / (identities === 0 ? 1 : 2))),
  };
}

function byteRate({ bytesPerDay }: BudgetConfig): Rate {
  return { rate: bytesPerDay / SECONDS_PER_DAY, burst: bytesPerDay };
}

/**
 * Why a full capture is refused, if it is. Asking charges nothing. The reserve is a floor that only a
 * critical claim may go below, and the budget refills from the bottom, so no flood can keep it empty.
 */
export function refusalOf(
  state: BudgetState,
  config: BudgetConfig,
  { identity, severity, ordered, time, freeBytes }: Claim,
): Refusal | undefined {
  const reserve = severity === 'critical' ? 0 : config.reserve;
  const captures = tokensAt(state.captures, config, time);
  if (freeBytes <= config.minFree) return 'free-space';
  if (ordered) return undefined;
  if (tokensAt(state.bytes, byteRate(config), time) <= reserve * config.bytesPerDay) return 'byte-budget';
  if (captures < 1) return 'budget';
  if (captures < 1 + Math.floor(reserve * config.burst)) return 'reserve';
  return identity !== undefined && tokensAt(state.identities[identity], identityRate(config), time) < 1
    ? 'identity-budget'
    : undefined;
}

export function chargeCapture(
  state: BudgetState,
  config: BudgetConfig,
  identity: string | undefined,
  time: number,
): BudgetState {
  const rate = identityRate(config);
  const charged = identity === undefined ? {} : { [identity]: charge(state.identities[identity], rate, time) };
  const kept = Object.entries({ ...state.identities, ...charged })
    .map((entry) => ({ entry, tokens: tokensAt(entry[1], rate, time) }))
    .filter(({ tokens }) => tokens < rate.burst)
    .sort((a, b) => a.tokens - b.tokens)
    .slice(0, MAX_IDENTITY_BUCKETS);
  return {
    ...state,
    captures: charge(state.captures, config, time),
    identities: Object.fromEntries(kept.map(({ entry }) => entry)),
  };
}

/** A capture's size is known only afterwards, so the last one admitted may leave a debt. */
export function chargeBytes(state: BudgetState, config: BudgetConfig, bytes: number, time: number): BudgetState {
  return { ...state, bytes: charge(state.bytes, byteRate(config), time, bytes) };
}
