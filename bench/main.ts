// `npm run bench -- [NAME…]` runs the named benchmarks, or all, and prints the tables of docs/performance.md.
import { cpus, release } from 'node:os';
import { suggest } from '../core/suggest.js';
import { containersLack, Stage } from '../rehearsal/stage.js';
import { benchFlood } from './flood.js';
import { benchHolds, benchMemory, benchSignal } from './holds.js';
import { benchRequests } from './requests.js';
import { benchTrap } from './trap.js';

const BENCHMARKS: Record<string, (stage: Stage) => Promise<void>> = {
  requests: benchRequests,
  signal: benchSignal,
  holds: benchHolds,
  memory: benchMemory,
  trap: benchTrap,
  flood: benchFlood,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
const unknown = names.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown) {
  console.error(`There is no benchmark "${unknown}". ${suggest(unknown, Object.keys(BENCHMARKS))}`);
  process.exit(2);
}
console.log(
  `${cpus().length} × ${cpus()[0]?.model}, ${process.platform} ${release()}, Node ${process.versions.node}\n`,
);
for (const name of names) {
  const lack = ['requests', 'flood'].includes(name) ? undefined : containersLack();
  const stage = new Stage();
  try {
    if (lack) console.log(`${name}: not run, since it needs ${lack}\n`);
    else await BENCHMARKS[name]?.(stage);
  } finally {
    await stage.clear();
  }
}
