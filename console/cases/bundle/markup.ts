import { printable } from '../../../core/words.js';

/** HTML that Custos wrote. Any other value that goes into it is text. */
export class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

export type Content = Markup | string | number | undefined | false | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.text;
  if (typeof content === 'object') return content.map(render).join('');
  return content === undefined || content === false
    ? ''
    : printable(String(content)).replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

export function html(fixed: TemplateStringsArray, ...values: Content[]): Markup {
  return new Markup(fixed.map((piece, at) => piece + render(values[at])).join(''));
}

/** Nothing at all where there are no rows. */
export function section(
  title: string,
  heading: readonly string[],
  rows: readonly (readonly Content[])[],
  lead?: string,
): Content {
  const head = heading.length > 0 && html`<thead><tr>${heading.map((cell) => html`<th>${cell}</th>`)}</tr></thead>`;
  const body = rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>\n`);
  return (
    rows.length > 0 &&
    html`<h2>${title}</h2>${lead && html`<p>${lead}</p>`}<table>${head}<tbody>\n${body}</tbody></table>\n`
  );
}
