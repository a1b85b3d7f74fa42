export const WIDTH = 720;
export const MARGIN = 16;
/** About the width of one letter, since a file cannot measure its own text. */
export const LETTER = 7.2;
const ROW = 20;

// Told apart without red and green. A plot has a background of its own, since a page's theme may not be its reader's.
const LIGHT = ['#0072b2', '#d55e00', '#009e73', '#a8508a', '#8a6d00', '#57606a'];
const DARK = ['#56b4e9', '#f5933f', '#2fcf9f', '#e29bc6', '#f0e442', '#adb7c2'];

const theme = (paper: string, ink: string, grid: string, colours: readonly string[]): string =>
  `.paper{fill:${paper}}text{fill:${ink}}.ink{stroke:${ink}}.grid{stroke:${grid}}` +
  colours.map((colour, index) => `.c${index}{fill:${colour};stroke:${colour}}`).join('');

const STYLE =
  'text{font:13px system-ui,sans-serif}.title{font-size:16px;font-weight:600}' +
  theme('#fff', '#1f2328', '#d8dee4', LIGHT) +
  `@media(prefers-color-scheme:dark){${theme('#0d1117', '#e6edf3', '#30363d', DARK)}}`;

export const colour = (index: number): string => `c${index % LIGHT.length}`;

const escaped = (words: string): string => words.replace(/[&<>"]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export function element(name: string, attributes: Readonly<Record<string, string | number>>, content = ''): string {
  const written = Object.entries(attributes).map(
    ([key, value]) => ` ${key}="${typeof value === 'number' ? Math.round(value * 10) / 10 : escaped(value)}"`,
  );
  return `<${name}${written.join('')}>${content}</${name}>`;
}

/** `y` is the middle of the letters. */
export function text(x: number, y: number, words: string, anchor: 'start' | 'middle' | 'end' = 'start'): string {
  return element('text', { x, y: y + 4.5, 'text-anchor': anchor }, escaped(words));
}

export function line(kind: string, x1: number, y1: number, x2: number, y2: number): string {
  return element('line', { class: kind, x1, y1, x2, y2 });
}

/** The names of the colours, under the title. `bottom` is where the plot may begin. */
export function legend(labels: readonly string[]): { parts: string[]; bottom: number } {
  let [x, y] = [MARGIN, 52];
  if (labels.length < 2) return { parts: [], bottom: y - 6 };
  const parts = labels.flatMap((label, index) => {
    const width = 38 + label.length * LETTER;
    if (x > MARGIN && x + width > WIDTH) [x, y] = [MARGIN, y + ROW];
    const drawn = [
      element('rect', { class: colour(index), x, y: y - 5, width: 10, height: 10 }),
      text(x + 16, y, label),
    ];
    x += width;
    return drawn;
  });
  return { parts, bottom: y + ROW };
}

export function picture(title: string, height: number, parts: readonly string[]): string {
  const content = [
    element('title', {}, escaped(title)),
    element('style', {}, STYLE),
    element('rect', { class: 'paper', width: WIDTH, height, rx: 6 }),
    element('text', { class: 'title', x: MARGIN, y: 28 }, escaped(title)),
    ...parts,
  ];
  const frame = {
    xmlns: 'http://www.w3.org/2000/svg',
    role: 'img',
    width: WIDTH,
    height,
    viewBox: `0 0 ${WIDTH} ${height}`,
  };
  return `${element('svg', frame, `\n${content.join('\n')}\n`)}\n`;
}
