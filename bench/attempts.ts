import type { Attempt, Estimate } from './benchmark.js';
import { clopperPearson, medianInterval, type Proportion } from './intervals.js';

/** The attempts of a benchmark, or a part of them. What has no attempts behind it is undefined. */
export class Attempts {
  readonly all: readonly Attempt[];

  constructor(all: readonly Attempt[]) {
    this.all = all;
  }

  of(series: string, arm?: string): Attempts {
    return this.where((each) => each.series === series && (arm === undefined || each.arm === arm));
  }

  where(wanted: (attempt: Attempt) => boolean): Attempts {
    return new Attempts(this.all.filter(wanted));
  }

  /** In the order in which they first came. */
  arms(): string[] {
    return [...new Set(this.all.map(({ arm }) => arm))];
  }

  numbers(key: string): number[] {
    return this.all.map(({ values }) => values[key]).filter((value) => typeof value === 'number');
  }

  median(key: string): Estimate | undefined {
    return medianInterval(this.numbers(key));
  }

  /** How often the value is true. An attempt that failed counts against it. */
  count(key: string): Proportion | undefined {
    const successes = this.all.filter(({ values }) => values[key] === true).length;
    return this.all.length > 0 ? clopperPearson(successes, this.all.length) : undefined;
  }

  /** Compares with the other's attempt of the same round, so that a drift of the machine's speed cancels out. */
  paired(other: Attempts, key: string, compare: (mine: number, theirs: number) => number): Estimate | undefined {
    const theirs = new Map(other.all.map(({ round, values }) => [round, values[key]]));
    const pairs = this.all.map(({ round, values }) => [values[key], theirs.get(round)]);
    return medianInterval(
      pairs.flatMap(([a, b]) => (typeof a === 'number' && typeof b === 'number' ? [compare(a, b)] : [])),
    );
  }

  ratio(under: Attempts, key: string): Estimate | undefined {
    return this.paired(under, key, (mine, theirs) => mine / theirs);
  }
}
