import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { ARMS, type Arm, type Replay, replay } from './flood-replay.js';
import { FLOOD_EVENTS, floodStream, IDENTITIES, INCIDENTS, POPULATIONS, type Population } from './flood-stream.js';
import { clopperPearson, type Proportion, showProportion } from './intervals.js';
import { printTable } from './statistics.js';

const SEEDS = 20;
const SOURCES = [1, 10, 30, 66, 100, 1000, 10_000];

/** One arm at one spread of the flood. Its proportions pool the seeds. */
export interface FloodCell {
  readonly population: Population;
  readonly arm: string;
  readonly sources: number;
  readonly coverage: Proportion;
  readonly floodShare: Proportion;
  readonly critical: Proportion | undefined;
  /** By seed, from 1. */
  readonly replays: readonly Replay[];
}

export interface FloodResult {
  readonly floodEvents: number;
  readonly incidents: number;
  readonly identities: number;
  readonly seeds: number;
  readonly sources: readonly number[];
  readonly arms: readonly Arm[];
  readonly cells: readonly FloodCell[];
}

/** Every arm meets the same streams. No clock is read, so each run gives the same figures. */
export function measureFlood(seeds: number = SEEDS, sources: readonly number[] = SOURCES): FloodResult {
  const cells = POPULATIONS.flatMap((population) => {
    const trials = ARMS.flatMap((arm) => sources.map((spread) => ({ arm, spread, replays: [] as Replay[] })));
    for (let seed = 1; seed <= seeds; seed++) {
      const events = floodStream(seed, population);
      for (const { arm, spread, replays } of trials) replays.push(replay(events, arm, spread));
    }
    return trials.map(({ arm, spread, replays }) => ({
      population,
      arm: arm.name,
      sources: spread,
      ...pool(replays),
      replays,
    }));
  });
  return { floodEvents: FLOOD_EVENTS, incidents: INCIDENTS, identities: IDENTITIES, seeds, sources, arms: ARMS, cells };
}

function pool(replays: readonly Replay[]): Pick<FloodCell, 'coverage' | 'floodShare' | 'critical'> {
  const sum = (key: keyof Replay): number => replays.reduce((total, each) => total + each[key], 0);
  return {
    coverage: clopperPearson(sum('covered'), IDENTITIES * replays.length),
    floodShare: clopperPearson(sum('floodCaptures'), sum('captures')),
    critical: sum('criticalIncidents') ? clopperPearson(sum('criticalCaptures'), sum('criticalIncidents')) : undefined,
  };
}

export function printFlood({ sources, arms, cells }: FloodResult): void {
  const measures = {
    coverage: 'Identities covered',
    critical: 'Critical incidents captured',
    floodShare: "The flood's share of captures",
  };
  for (const population of POPULATIONS) {
    for (const [measure, title] of Object.entries(measures) as [keyof typeof measures, string][]) {
      const rows = arms.map(({ name }) => [
        name,
        ...cells
          .filter((cell) => cell.population === population && cell.arm === name)
          .map(({ [measure]: proportion }) => (proportion ? showProportion(proportion) : '-')),
      ]);
      printTable(
        [`${title}, %, ${population} population, by sources`, ...sources.map((count) => count.toLocaleString('en-US'))],
        rows,
      );
    }
  }
}

/** Who still gets a full capture while a flood presses on the budget. */
export async function benchFlood(): Promise<void> {
  const result = measureFlood();
  printFlood(result);
  const file = fileURLToPath(new URL('flood.json', import.meta.url));
  writeFileSync(file, `${JSON.stringify(result)}\n`);
  console.log(`Every replay is in ${file}\n`);
}
