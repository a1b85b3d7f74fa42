import type { Attempt, Finding, Table } from '../benchmark.js';
import { table } from '../findings.js';
import type { Outcome, Setting } from '../journal.js';

const MAX_REASON = 200;

function showTable({ heading, rows }: Table): string {
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll('|', '\\|').replaceAll('\n', ' ')).join(' | ')} |`;
  return [line(heading), `|${'---|'.repeat(heading.length)}`, ...rows.map(line)].join('\n');
}

export function showSetting({ form, began, hardware, software }: Setting): string {
  const versions = Object.entries(software).flatMap(([name, version]) => (version ? [`${name} ${version}`] : []));
  const machine = `${hardware.cores} × ${hardware.processor}, ${hardware.memoryGiB} GiB`;
  return `The ${form} form, begun ${began}, on ${machine}; ${versions.join(', ')}.`;
}

function showCourse({ attempts, seconds, lack, error }: Outcome): string {
  if (lack) return `Not run, since it needs ${lack}.`;
  const failed = attempts.filter((each) => each.error !== undefined).length;
  const counts = `Attempts: ${attempts.length}, of which ${failed} failed.`;
  if (error !== undefined) return `**It broke off:** ${error}. ${counts}`;
  return seconds === undefined ? `**It was cut off.** ${counts}` : `${counts} It took ${Math.round(seconds)} s.`;
}

function failures(attempts: readonly Attempt[]): Table {
  const failed = attempts.filter(({ error }) => error !== undefined);
  return table(
    ['Failed attempt', 'Round', 'Why'],
    failed.map(({ series, arm, round, error }) => [`${series}: ${arm}`, `${round}`, `${error}`.slice(0, MAX_REASON)]),
  );
}

function targets(findings: readonly Finding[]): Table {
  const verdict = (met: boolean | undefined): string =>
    met === undefined ? 'not measured' : met ? 'met' : '**missed**';
  return table(
    ['Measure', 'Target', 'Result', 'Verdict'],
    findings
      .filter((each) => each.kind === 'target')
      .map(({ measure, target, result, met }) => [measure, target, result, verdict(met)]),
  );
}

export function showSection(title: string, outcome: Outcome, findings: readonly Finding[]): string {
  const tables = [...findings.filter((each) => each.kind === 'table'), targets(findings), failures(outcome.attempts)];
  const plots = findings.filter((each) => each.kind === 'bars' || each.kind === 'lines');
  return [
    `## ${title}`,
    showCourse(outcome),
    ...tables.filter(({ rows }) => rows.length > 0).map(showTable),
    ...plots.map((plot) => `![${plot.title}](${plot.name}.svg)`),
  ].join('\n\n');
}
