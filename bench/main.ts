// `npm run bench`. docs/performance.md tells how to use it.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Command } from 'commander';
import { messageOf } from '../core/errors.js';
import { suggest } from '../core/suggest.js';
import { packageFile } from '../core/version.js';
import { Stage } from '../rehearsal/stage.js';
import type { Benchmark } from './benchmark.js';
import { BENCHMARKS } from './benchmarks.js';
import { settingHere, startJournal } from './journal.js';
import { showSetting } from './report/markdown.js';
import { writeReport } from './report/report.js';
import { startRun } from './run.js';

const command: Command = new Command('npm run bench --')
  .argument('[names...]', `of ${Object.keys(BENCHMARKS).join(', ')}; a number is how many records "index" makes`)
  .option('--full', 'the full form, in place of the quick one')
  .option('--out <folder>', 'where the results go (default: a new folder in bench-results)')
  .option('--report <folder>', "measure nothing, and make an earlier run's tables and plots again")
  .parse();
const options = command.opts<{ full?: boolean; out?: string; report?: string }>();
const refuse = (message: string): never => command.error(message, { exitCode: 2 });
// npm runs its scripts in the package's folder.
const given = (path: string): string => resolve(process.env.INIT_CWD ?? '.', path);
const hasRun = (folder: string): boolean => existsSync(join(folder, 'attempts.jsonl'));

async function measure(): Promise<void> {
  const isSize = (word: string): boolean => /^[1-9][\d_,]*$/.test(word);
  const size = Number(command.args.find(isSize)?.replace(/\D/g, '')) || undefined;
  const named = new Set(command.args.filter((word) => !isSize(word)));
  for (const name of named)
    if (!Object.hasOwn(BENCHMARKS, name))
      refuse(`There is no benchmark "${name}". ${suggest(name, Object.keys(BENCHMARKS))}`);

  const setting = settingHere(options.full ? 'full' : 'quick');
  const stamp = setting.began.replace(/[-:]|\..*/g, '');
  const folder = options.out ? given(options.out) : packageFile(`bench-results/${stamp}-${setting.form}`);
  if (hasRun(folder)) refuse(`${folder} holds a run already. Give --out another folder.`);
  const note = startJournal(folder, setting);
  console.log(`${showSetting(setting)}\nThe results go to ${folder}\n`);
  const interrupted = new AbortController();
  // The stage clears up and exits.
  for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => interrupted.abort());
  process.on('exit', () => interrupted.signal.aborted && writeReport(folder, BENCHMARKS));

  for (const name of named.size > 0 ? named : Object.keys(BENCHMARKS)) {
    const benchmark = BENCHMARKS[name] as Benchmark;
    const lack = benchmark.lacks?.();
    note({ benchmark: name, lack });
    const [stage, began] = [new Stage(), performance.now()];
    try {
      const run = startRun(setting.form, stage, (attempt) => note({ benchmark: name, attempt }), interrupted.signal);
      if (!lack) await benchmark.measure({ ...run, size });
    } catch (error) {
      if (!interrupted.signal.aborted) note({ benchmark: name, error: messageOf(error) });
    } finally {
      await stage.clear();
    }
    if (interrupted.signal.aborted) process.exit(130);
    note({ benchmark: name, seconds: (performance.now() - began) / 1000 });
    const { sections, sound } = writeReport(folder, BENCHMARKS);
    console.log(`${sections[name]}\n`);
    if (!sound) process.exitCode = 1;
  }
}

function reportAgain(folder: string): void {
  if (!hasRun(folder)) refuse(`${folder} holds no attempts.jsonl. Give --report the folder of an earlier run.`);
  const { heading, sections } = writeReport(folder, BENCHMARKS);
  console.log([heading, ...Object.values(sections)].join('\n\n'));
}

if (options.report) reportAgain(given(options.report));
else await measure();
