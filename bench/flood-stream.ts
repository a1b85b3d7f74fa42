// A synthetic hour with the counts of the paper's replay. Its times and its identities' shares are not published.
import { seeded } from './seeded.js';

export const HOUR_MS = 3_600_000;
export const FLOOD_EVENTS = 63_708;
export const INCIDENTS = 1199;
export const IDENTITIES = 66;

/** How the incidents fall on the identities: evenly, or the nth identity's in proportion to 1/n. */
export const POPULATIONS = ['even', 'skewed'] as const;
export type Population = (typeof POPULATIONS)[number];

export interface FloodEvent {
  readonly time: number;
  readonly legitimate: boolean;
  /** Of a legitimate event, its identity's number. Of the flood's, a number to deal it to a source by. */
  readonly who: number;
  /** From 0 to 1. An arm makes the events below some value critical. */
  readonly rank: number;
}

/** The hour's events in order. Every identity has at least one incident. */
export function floodStream(seed: number, population: Population): FloodEvent[] {
  const random = seeded(seed);
  const shares = Array.from({ length: IDENTITIES }, (_, index) => (population === 'even' ? 1 : 1 / (index + 1)));
  const total = shares.reduce((a, b) => a + b);
  const anyIdentity = (): number => {
    let left = random() * total;
    return shares.findIndex((share, index) => {
      left -= share;
      return left < 0 || index === IDENTITIES - 1;
    });
  };
  const event = (legitimate: boolean, who: number): FloodEvent => ({
    time: random() * HOUR_MS,
    legitimate,
    who,
    rank: random(),
  });
  return [
    ...Array.from({ length: FLOOD_EVENTS }, (_, index) => event(false, index)),
    ...Array.from({ length: INCIDENTS }, (_, index) => event(true, index < IDENTITIES ? index : anyIdentity())),
  ].sort((a, b) => a.time - b.time);
}
