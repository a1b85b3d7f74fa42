import { counted, printable } from '../core/words.js';
import type { Coverage, Gain } from '../planning/coverage/coverage.js';
import { ELEMENTS } from '../planning/coverage/weights.js';
import { figure, paragraphs, table } from './planning-table.js';

const tenths = (value: number): string => value.toFixed(1);

export function describeCoverage(source: string, coverage: Coverage): string {
  const { events, elements, timestamps, alternatives, gains } = coverage;
  const rows = ELEMENTS.map((element) => {
    const { weight, completeness, fields } = elements[element];
    return [
      element,
      figure(weight, 3),
      `${tenths(completeness * 100)}%`,
      tenths(weight * completeness * 100),
      fields.join(', ') || '-',
    ];
  });
  return paragraphs(
    [
      `${printable(source)}: coverage ${tenths(coverage.scorePercent)}% over ${counted(events, 'event')}`,
      table([['ELEMENT', 'WEIGHT', 'COMPLETE', 'POINTS', 'FIELDS'], ...rows]),
      advice(gains),
      `Time: ${timestamps.exact ? '' : 'about '}${counted(timestamps.distinct, 'distinct timestamp')}. With no credit for time, the score is ${tenths(coverage.withoutTimeCreditPercent)}%.`,
      table([
        ['WEIGHTS', 'SCORE'],
        ...Object.entries(alternatives).map(([name, score]) => [name, `${tenths(score)}%`]),
      ]),
    ],
    coverage.notes,
  );
}

function advice(gains: readonly Gain[]): string {
  const best = gains.filter(({ points }) => points === gains[0]?.points);
  if (best.length === 0) return 'Nothing is missing.';
  return best
    .map((gain) =>
      printable(`Most to gain: ${figure(gain.points, 3)} points from ${missing(gain)}. ${gain.cure ?? ''}`.trimEnd()),
    )
    .join('\n');
}

function missing({ element, fields }: Gain): string {
  const quoted = fields.map((field) => `"${field}"`);
  if (fields.length === 0) return `a field for ${element}, which has none`;
  if (element === 'time') return `a timestamp in ${quoted.join(' and ')} that no two events share`;
  return `${quoted.join(' or ')} (${element}) in every event`;
}
