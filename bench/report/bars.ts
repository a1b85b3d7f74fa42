import type { Bars } from '../benchmark.js';
import { scaleOf, showBriefly } from './scale.js';
import { colour, element, LETTER, legend, line, MARGIN, picture, text, WIDTH } from './svg.js';

const THICKNESS = 14;
const GAP = 10;

/** Neighbours with one label stand together under it. */
export function drawBars({ title, axis, bars, mark }: Bars): string {
  const groups = [...new Set(bars.map(({ group }) => group ?? ''))];
  const key = legend(groups);
  const top = key.bottom + (mark ? 16 : 0);
  const left = MARGIN + 8 + Math.min(WIDTH / 2, LETTER * Math.max(0, ...bars.map(({ label }) => label.length)));
  const x = scaleOf([...bars.flatMap(({ low, high }) => [low, high]), mark?.value ?? 0], left, WIDTH - 64);
  let bottom = top;
  const drawn = bars.flatMap(({ label, group, value, low, high }, index) => {
    const leads = label !== bars[index - 1]?.label;
    const together = [...bars.slice(index), undefined].findIndex((bar) => bar?.label !== label);
    const y = bottom + (leads ? GAP : 2);
    const middle = y + THICKNESS / 2;
    bottom = y + THICKNESS;
    const shape = { x: x.at(Math.min(0, value)), y, width: Math.abs(x.at(value) - x.at(0)), height: THICKNESS };
    return [
      leads ? text(left - 8, middle + ((together - 1) * (THICKNESS + 2)) / 2, label, 'end') : '',
      element('rect', { class: colour(groups.indexOf(group ?? '')), ...shape }),
      line('ink', x.at(low), middle, x.at(high), middle),
      ...[low, high].map((end) => line('ink', x.at(end), middle - 3, x.at(end), middle + 3)),
      text(x.at(Math.max(0, high)) + 6, middle, showBriefly(value)),
    ];
  });
  bottom += GAP;
  const marked = (at: number, label: string): string[] => [
    element('line', { class: 'ink', x1: at, y1: top, x2: at, y2: bottom, 'stroke-dasharray': '4 3' }),
    text(at, top - 9, label, 'middle'),
  ];
  return picture(title, bottom + 50, [
    ...key.parts,
    ...x.ticks.flatMap((tick) => [
      line('grid', x.at(tick), top, x.at(tick), bottom),
      text(x.at(tick), bottom + 12, showBriefly(tick), 'middle'),
    ]),
    ...drawn,
    ...(mark ? marked(x.at(mark.value), mark.label) : []),
    text((left + WIDTH - 64) / 2, bottom + 32, axis, 'middle'),
  ]);
}
