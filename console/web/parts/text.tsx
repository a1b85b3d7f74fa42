import type { VNode } from 'preact';
import { printable } from '../../../core/words.js';
import { formatMoment } from '../format.js';

/** Text that a stranger may have written. What is invisible is spelled out, and it cannot reorder its neighbours. */
export function Text({ of, code }: { of: unknown; code?: boolean }): VNode {
  return <bdi class={code ? 'code' : undefined}>{printable(String(of ?? '–'))}</bdi>;
}

/** The same, for text of several lines. */
export function Listing({ of, label }: { of: string; label: string }): VNode {
  const lines = of.trimEnd().split(/\r?\n/);
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls, so a keyboard must be able to reach it
    <section class="listing" aria-label={label} tabIndex={0}>
      <pre>{lines.map((line) => printable(line.replaceAll('\t', '    '))).join('\n')}</pre>
    </section>
  );
}

export function Time({ of, to }: { of: string; to?: 'milli' }): VNode {
  return (
    <time dateTime={of} title={new Date(of).toLocaleString()}>
      {printable(formatMoment(of, to))}
    </time>
  );
}

export type Tone = 'good' | 'bad' | 'warn' | 'note' | 'plain';

const TONES: readonly [RegExp, Tone][] = [
  [/^(deny|failed|signal|revoked|contained)$|\.(failed|refused|missed|raised)$/, 'bad'],
  [/^(allow|complete|approved|proven|verifies)$/, 'good'],
  [/^(partial|pending|open|inferred|weak)$/, 'warn'],
  [/^(full$|incident\.|hold\.|capture\.|access\.|evidence\.)/, 'note'],
];

export function Badge({ of, tone }: { of: string; tone?: Tone }): VNode {
  return (
    <span class={`badge ${tone ?? TONES.find(([words]) => words.test(of))?.[1] ?? 'plain'}`}>{printable(of)}</span>
  );
}
