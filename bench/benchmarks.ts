import type { Stage } from '../rehearsal/stage.js';
import type { Benchmark } from './benchmark.js';
import { flood } from './flood.js';
import { holds } from './holds.js';
import { index } from './index.js';
import { memory } from './memory.js';
import { race } from './race/race.js';
import { benchRequests } from './requests.js';
import { signal } from './signal.js';
import { storm } from './storm.js';
import { trap } from './trap.js';

const printing = (title: string, bench: (stage: Stage) => Promise<void>): Benchmark => ({
  title,
  measure: ({ stage }) => bench(stage),
  report: () => [],
});

/** In the order in which they run. */
export const BENCHMARKS: Readonly<Record<string, Benchmark>> = {
  requests: printing('Requests', benchRequests),
  race,
  holds,
  signal,
  memory,
  trap,
  storm,
  flood,
  index,
};
