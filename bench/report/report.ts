import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Attempts } from '../attempts.js';
import type { Benchmark } from '../benchmark.js';
import { readJournal } from '../journal.js';
import { drawBars } from './bars.js';
import { drawLines } from './lines.js';
import { showSection, showSetting } from './markdown.js';

export interface Report {
  readonly heading: string;
  /** Markdown, by the benchmark's name. */
  readonly sections: Readonly<Record<string, string>>;
  /** Whether every attempt gave its figures. A missed target is a result, and not a failure. */
  readonly sound: boolean;
}

/** Makes the folder's tables, plots and JSON from its journal. */
export function writeReport(folder: string, benchmarks: Readonly<Record<string, Benchmark>>): Report {
  const { setting, benchmarks: outcomes } = readJournal(folder);
  const sections: Record<string, string> = {};
  const results: Record<string, object> = {};
  for (const [name, outcome] of Object.entries(outcomes)) {
    const findings =
      outcome.attempts.length > 0 ? (benchmarks[name]?.report(new Attempts(outcome.attempts)) ?? []) : [];
    sections[name] = showSection(benchmarks[name]?.title ?? name, outcome, findings);
    for (const plot of findings.filter((each) => each.kind === 'bars' || each.kind === 'lines'))
      writeFileSync(join(folder, `${plot.name}.svg`), plot.kind === 'bars' ? drawBars(plot) : drawLines(plot));
    results[name] = { findings, ...outcome };
  }
  const heading = showSetting(setting);
  writeFileSync(join(folder, 'report.md'), `${['# Benchmarks', heading, ...Object.values(sections)].join('\n\n')}\n`);
  writeFileSync(join(folder, 'results.json'), `${JSON.stringify({ ...setting, benchmarks: results })}\n`);
  const sound = Object.values(outcomes)
    .flatMap((outcome) => [outcome, ...outcome.attempts])
    .every(({ error }) => error === undefined);
  return { heading, sections, sound };
}
