import type { Lines } from '../benchmark.js';
import { scaleOf, showBriefly } from './scale.js';
import { colour, element, legend, line, MARGIN, picture, text, WIDTH } from './svg.js';

const [LEFT, RIGHT, HEIGHT] = [80, WIDTH - 40, 280];
/** So that lines that run together can each be seen. */
const DASHES = ['none', '9 4', '3 4'];

export function drawLines(plot: Lines): string {
  const key = legend(plot.lines.map(({ label }) => label));
  const [top, bottom] = [key.bottom + 8, key.bottom + 8 + HEIGHT];
  const all = plot.lines.flatMap(({ points }) => points);
  const x = scaleOf(
    all.map((point) => point.x),
    LEFT,
    RIGHT,
    plot.x.log,
  );
  const y = scaleOf(
    all.flatMap(({ low, high }) => [low, high]),
    bottom,
    top,
    plot.y.log,
  );
  const drawn = plot.lines.flatMap(({ points }, index) => [
    element('polyline', {
      class: colour(index),
      style: `fill:none;stroke-width:2;stroke-dasharray:${DASHES[index % DASHES.length]}`,
      points: points.map((point) => `${x.at(point.x).toFixed(1)},${y.at(point.value).toFixed(1)}`).join(' '),
    }),
    ...points.flatMap((point) => [
      line(colour(index), x.at(point.x), y.at(point.low), x.at(point.x), y.at(point.high)),
      element('circle', { class: colour(index), cx: x.at(point.x), cy: y.at(point.value), r: 3 }),
    ]),
  ]);
  const upright = `translate(${MARGIN + 2} ${(top + bottom) / 2}) rotate(-90)`;
  return picture(plot.title, bottom + 52, [
    ...key.parts,
    ...x.ticks.flatMap((tick) => [
      line('grid', x.at(tick), top, x.at(tick), bottom),
      text(x.at(tick), bottom + 14, showBriefly(tick), 'middle'),
    ]),
    ...y.ticks.flatMap((tick) => [
      line('grid', LEFT, y.at(tick), RIGHT, y.at(tick)),
      text(LEFT - 8, y.at(tick), showBriefly(tick), 'end'),
    ]),
    ...drawn,
    text((LEFT + RIGHT) / 2, bottom + 34, plot.x.label, 'middle'),
    element('g', { transform: upright }, text(0, 0, plot.y.label, 'middle')),
  ]);
}
