import { CustosError } from '../../core/errors.js';
import { rounded, tidy } from '../rounding.js';
import { admissionCeiling, type Parameters, REFERENCE, tierBytes, tierRates, totalBytes } from './model.js';
import { BURST_FACTORS, rangeOf, VARIED, type Varied } from './sensitivity.js';

export type Origin = 'reference' | 'measured' | 'logs' | 'configuration' | 'flag';
export type Layer = readonly [Origin, Partial<Parameters>];

export interface Point {
  readonly value: number;
  readonly totalTB: number;
  readonly totalBytes: number;
  readonly admissionCeiling: number;
}

export interface Plan extends Omit<Point, 'value'> {
  readonly routinePerSecond: number;
  readonly targetedPerSecond: number;
  readonly fullPerSecond: number;
  readonly routineTB: number;
  readonly targetedTB: number;
  readonly fullTB: number;
  /** The share of false escalations that would use up the cap alone. */
  readonly saturatingFalseEscalations: number;
  readonly parameters: Parameters;
  readonly origins: Record<keyof Parameters, Origin>;
  readonly sensitivity: readonly { readonly parameter: Varied; readonly low: Point; readonly high: Point }[];
  readonly bursts: readonly { readonly burstFactor: number; readonly admissionCeiling: number }[];
}

const NAMES = Object.keys(REFERENCE) as (keyof Parameters)[];

const terabytes = (bytes: number): number => rounded(bytes / 1e12);

/** Each parameter comes from the last layer that has it, or else from the reference point. */
export function makePlan(layers: readonly Layer[] = []): Plan {
  const parameters = { ...REFERENCE };
  const origins = {} as Plan['origins'];
  for (const name of NAMES) {
    const [origin, given] = layers.findLast(([, each]) => each[name] !== undefined) ?? ['reference', REFERENCE];
    parameters[name] = given[name] as number;
    origins[name] = origin;
  }
  const { highRisk, targeted, cap, rate } = parameters;
  if (tidy(highRisk + targeted) > 1) {
    throw new CustosError(
      'USAGE',
      `The high-risk share (${tidy(highRisk)}) and the targeted share (${tidy(targeted)}) add up to more than 1, yet a decision is in only one of them. Lower --high-risk or --targeted.`,
    );
  }
  const [rates, bytes] = [tierRates(parameters), tierBytes(parameters)];
  return {
    ...outcomeOf(parameters),
    routinePerSecond: tidy(rates.routine),
    targetedPerSecond: tidy(rates.targeted),
    fullPerSecond: tidy(rates.full),
    routineTB: terabytes(bytes.routine),
    targetedTB: terabytes(bytes.targeted),
    fullTB: terabytes(bytes.full),
    saturatingFalseEscalations: rate > cap ? tidy(cap / rate) : 1,
    parameters,
    origins,
    sensitivity: VARIED.map((parameter) => {
      const { low, high } = rangeOf(parameters, parameter);
      const at = (value: number): Point => ({ value, ...outcomeOf({ ...parameters, [parameter]: value }) });
      return { parameter, low: at(low), high: at(high) };
    }),
    bursts: BURST_FACTORS.map((burstFactor) => ({
      burstFactor,
      admissionCeiling: tidy(admissionCeiling({ ...parameters, burstFactor })),
    })),
  };
}

function outcomeOf(parameters: Parameters): Omit<Point, 'value'> {
  const bytes = totalBytes(parameters);
  return { totalTB: terabytes(bytes), totalBytes: bytes, admissionCeiling: tidy(admissionCeiling(parameters)) };
}
