// Steady-state storage and the admission ceiling. Rates are a second, sizes are bytes, and shares are from 0 to 1.
const SECONDS_PER_DAY = 86_400;
export const KiB = 2 ** 10;
export const MiB = 2 ** 20;

export const TIERS = ['routine', 'targeted', 'full'] as const;
export type ByTier = Record<(typeof TIERS)[number], number>;

export interface Parameters {
  /** Decisions. */
  readonly rate: number;
  /** The share of decisions that ask for a full capture. */
  readonly highRisk: number;
  /** The share that ask for a targeted one, the high-risk ones apart. */
  readonly targeted: number;
  /** Full captures that the budget admits. */
  readonly cap: number;
  readonly routineSize: number;
  readonly targetedSize: number;
  readonly fullSize: number;
  readonly routineDays: number;
  readonly targetedDays: number;
  readonly fullDays: number;
  /** How many times the usual high-risk rate arrives during an attack. */
  readonly burstFactor: number;
  /** The share of decisions that ask for a full capture by mistake. */
  readonly falseEscalations: number;
}

export const REFERENCE: Parameters = {
  rate: 500,
  highRisk: 0.02,
  targeted: 0.124,
  cap: 0.05,
  routineSize: 1.5 * KiB,
  targetedSize: 64 * KiB,
  fullSize: 256 * MiB,
  routineDays: 365,
  targetedDays: 90,
  fullDays: 30,
  burstFactor: 1,
  falseEscalations: 0,
};

/** What the paper's prototype stored. The reference sizes leave a margin over these. */
export const MEASURED_SIZES: Partial<Parameters> = { routineSize: 445, targetedSize: 7.2 * KiB, fullSize: 259 * MiB };

/** What the cap refuses becomes a targeted capture, so no decision is in both of those tiers. */
export function tierRates({ rate, highRisk, targeted, cap }: Parameters): ByTier {
  const full = Math.min(highRisk * rate, cap);
  return { routine: rate, targeted: targeted * rate + (highRisk * rate - full), full };
}

export function tierBytes(parameters: Parameters): ByTier {
  const rates = tierRates(parameters);
  const bytes = (tier: keyof ByTier): number =>
    Math.round(SECONDS_PER_DAY * rates[tier] * parameters[`${tier}Size`] * parameters[`${tier}Days`]);
  return { routine: bytes('routine'), targeted: bytes('targeted'), full: bytes('full') };
}

export function totalBytes(parameters: Parameters): number {
  const { routine, targeted, full } = tierBytes(parameters);
  return routine + targeted + full;
}

/** The largest share of the requests for a full capture that can get one. */
export function admissionCeiling({ rate, highRisk, cap, burstFactor, falseEscalations }: Parameters): number {
  const asked = (burstFactor * highRisk + falseEscalations) * rate;
  return asked <= cap ? 1 : cap / asked;
}

/** The rate of full captures that a daily allowance of bytes pays for. */
export function capWithin(bytesPerDay: number, captureBytes: number): number {
  return bytesPerDay / SECONDS_PER_DAY / captureBytes;
}
