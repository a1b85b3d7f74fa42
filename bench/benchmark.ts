import type { Stage } from '../rehearsal/stage.js';
import type { Attempts } from './attempts.js';

export type Form = 'quick' | 'full';

export type Values = Readonly<Record<string, number | boolean | string | undefined>>;

/** One try of one arm. Arms of one series are compared round by round. */
export interface Attempt {
  readonly series: string;
  readonly arm: string;
  readonly round: number;
  readonly values: Values;
  /** Why it failed. A failed attempt is kept, and the report counts it. */
  readonly error?: string;
  /** With all its waiting and clearing up. */
  readonly tookMs?: number;
}

export type Arms = Readonly<Record<string, (round: number) => Promise<Values>>>;

/** What a benchmark is given while it measures. */
export interface Run {
  readonly form: Form;
  /** A number given on the command line, for a benchmark that has a size. */
  readonly size?: number;
  /** Cleared when the benchmark ends, however it ends. */
  readonly stage: Stage;
  /** Writes the attempt to disk before it returns. */
  keep(attempt: Attempt): void;
  /** Tries once, and keeps the values or the error. */
  attempt(series: string, arm: string, round: number, measure: () => Promise<Values>): Promise<void>;
  /** Attempts each arm once a round, in an order that changes from round to round. */
  interleave(series: string, rounds: number, arms: Arms): Promise<void>;
}

/** A value with its 95% interval. */
export interface Estimate {
  readonly value: number;
  readonly low: number;
  readonly high: number;
}

export interface Table {
  readonly kind: 'table';
  readonly heading: readonly string[];
  readonly rows: readonly (readonly string[])[];
}

/** The targets of one benchmark are gathered into one table. */
export interface Target {
  readonly kind: 'target';
  readonly measure: string;
  readonly target: string;
  readonly result: string;
  /** Undefined when nothing was measured. */
  readonly met: boolean | undefined;
}

export interface Axis {
  readonly label: string;
  readonly log?: boolean;
}

/** One horizontal bar for each estimate. `name` is the file's, without `.svg`. */
export interface Bars {
  readonly kind: 'bars';
  readonly name: string;
  readonly title: string;
  readonly axis: string;
  /** Bars of one group share a colour. */
  readonly bars: readonly (Estimate & { readonly label: string; readonly group?: string })[];
  /** A line across the bars, such as a target. */
  readonly mark?: { readonly value: number; readonly label: string };
}

export interface Lines {
  readonly kind: 'lines';
  readonly name: string;
  readonly title: string;
  readonly x: Axis;
  readonly y: Axis;
  readonly lines: readonly {
    readonly label: string;
    readonly points: readonly (Estimate & { readonly x: number })[];
  }[];
}

export type Finding = Table | Target | Bars | Lines;

export interface Benchmark {
  readonly title: string;
  /** What this machine lacks for it, if anything, as in "it needs …". */
  lacks?(): string | undefined;
  measure(run: Run): Promise<void>;
  /** From the attempts alone, so that a report can be made again from the file, even of a run that was cut off. */
  report(attempts: Attempts): Finding[];
}
