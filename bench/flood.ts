import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Attempts } from './attempts.js';
import type { Benchmark, Finding, Lines, Run } from './benchmark.js';
import { inPercent, NOT_MEASURED, showNumber, table } from './findings.js';
import { ARMS, type Replay, replay } from './flood-replay.js';
import { floodStream, IDENTITIES, POPULATIONS, type Population } from './flood-stream.js';
import { clopperPearson, type Proportion, showProportion } from './intervals.js';

const SEEDS = { quick: 2, full: 20 };
const SOURCES = [1, 10, 30, 66, 100, 1000, 10_000];
const PLOTTED = ['Global only', 'Per identity', 'Reserve', 'Reserve, all the flood critical', "Custos's defaults"];
const MEASURES = {
  coverage: 'Identities covered',
  critical: 'Critical incidents captured',
  floodShare: "The flood's share of captures",
};
type Measure = keyof typeof MEASURES;

/** Every arm meets the same streams, and a round is a seed. No clock is read, so each run gives the same figures. */
export async function measureFlood({ attempt }: Pick<Run, 'attempt'>, seeds: number, spreads = SOURCES): Promise<void> {
  for (let seed = 1; seed <= seeds; seed++) {
    for (const population of POPULATIONS) {
      const events = floodStream(seed, population);
      for (const arm of ARMS)
        for (const sources of spreads)
          await attempt(population, arm.name, seed, async () => ({ sources, ...replay(events, arm, sources) }));
      // So that Ctrl-C is heard.
      await nextTurn();
    }
  }
}

/** One arm at one spread of the flood, over all the seeds. */
export function pool(
  attempts: Attempts,
  population: Population,
  arm: string,
  sources: number,
): Record<Measure, Proportion | undefined> {
  const replays = attempts.of(population, arm).where(({ values }) => values.sources === sources);
  const sum = (key: keyof Replay): number => replays.numbers(key).reduce((a, b) => a + b, 0);
  const share = (count: number, of: number): Proportion | undefined => (of > 0 ? clopperPearson(count, of) : undefined);
  return {
    coverage: share(sum('covered'), IDENTITIES * replays.all.length),
    floodShare: share(sum('floodCaptures'), sum('captures')),
    critical: share(sum('criticalCaptures'), sum('criticalIncidents')),
  };
}

function report(attempts: Attempts): Finding[] {
  return POPULATIONS.flatMap((population) => {
    const arms = ARMS.map(({ name }) => ({
      name,
      cells: SOURCES.map((sources) => pool(attempts, population, name, sources)),
    }));
    const tables = (Object.entries(MEASURES) as [Measure, string][]).map(([measure, title]) =>
      table(
        [`${title}, %, ${population} population, by sources`, ...SOURCES.map((count) => showNumber(count))],
        arms.map(({ name, cells }) => [
          name,
          ...cells.map(({ [measure]: share }) => (share ? showProportion(share) : NOT_MEASURED)),
        ]),
      ),
    );
    const plot: Lines = {
      ...{ kind: 'lines', name: `flood-${population}`, title: `Coverage under flood, ${population} population` },
      x: { label: "The flood's sources", log: true },
      y: { label: `${MEASURES.coverage}, %` },
      lines: arms
        .filter(({ name }) => PLOTTED.includes(name))
        .map(({ name, cells }) => ({
          label: name,
          points: cells.flatMap(({ coverage }, index) => {
            const share = inPercent(coverage);
            return share ? { x: SOURCES[index] as number, ...share } : [];
          }),
        })),
    };
    return [...tables, plot];
  });
}

export const flood: Benchmark = {
  title: 'Who still gets a full capture while a flood presses on the budget',
  measure: (run) => measureFlood(run, SEEDS[run.form]),
  report,
};
