// `npm run bench -- [NAME…]` runs the named benchmarks, or all, and prints the tables of docs/performance.md.
// A number among the names is how many records `index` makes.
import { cpus, release } from 'node:os';
import { suggest } from '../core/suggest.js';
import { containersLack, Stage } from '../rehearsal/stage.js';
import { benchFlood } from './flood.js';
import { benchHolds, benchMemory, benchSignal } from './holds.js';
import { benchIndex, DEFAULT_RECORDS } from './index.js';
import { benchRequests } from './requests.js';
import { benchStorm } from './storm.js';
import { benchTrap } from './trap.js';

const isSize = (word: string): boolean => /^[1-9][\d_,]*$/.test(word);
const given = process.argv.slice(2).filter((word) => !isSize(word));
const size = Number(process.argv.slice(2).find(isSize)?.replace(/\D/g, '') ?? DEFAULT_RECORDS);

const BENCHMARKS: Record<string, (stage: Stage) => Promise<void>> = {
  requests: benchRequests,
  signal: benchSignal,
  holds: benchHolds,
  memory: benchMemory,
  trap: benchTrap,
  storm: benchStorm,
  flood: benchFlood,
  index: () => benchIndex(size),
};

const names = given.length > 0 ? given : Object.keys(BENCHMARKS);
const unknown = names.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown) {
  console.error(`There is no benchmark "${unknown}". ${suggest(unknown, Object.keys(BENCHMARKS))}`);
  process.exit(2);
}
console.log(
  `${cpus().length} × ${cpus()[0]?.model}, ${process.platform} ${release()}, Node ${process.versions.node}\n`,
);
for (const name of names) {
  const lack = ['requests', 'flood', 'index'].includes(name) ? undefined : containersLack();
  const stage = new Stage();
  try {
    if (lack) console.log(`${name}: not run, since it needs ${lack}\n`);
    else await BENCHMARKS[name]?.(stage);
  } finally {
    await stage.clear();
  }
}
