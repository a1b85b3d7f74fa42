import type { Benchmark } from './benchmark.js';
import { fleet } from './fleet.js';
import { flood } from './flood.js';
import { holds } from './holds.js';
import { index } from './index.js';
import { longLog } from './long-log.js';
import { memory } from './memory.js';
import { race } from './race/race.js';
import { records } from './records.js';
import { requests } from './requests.js';
import { signal } from './signal.js';
import { storm } from './storm.js';
import { trap } from './trap.js';

/** In the order in which they run. */
export const BENCHMARKS: Readonly<Record<string, Benchmark>> = {
  requests,
  records,
  'long-log': longLog,
  race,
  holds,
  signal,
  memory,
  trap,
  storm,
  fleet,
  flood,
  index,
};
