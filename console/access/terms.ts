import { formatDuration } from '../../core/words.js';
import type { Terms } from '../../recorder/entries/console.js';

/** A request's terms as whoever approves it reads them, at a terminal or in a browser. */
export function termsInWords({ action, terms }: { readonly action: string; readonly terms: Terms }): string[] {
  return Object.entries(terms).map(([name, value]) =>
    name === 'forMs' || action === 'retention.change'
      ? `${name === 'forMs' ? 'for' : name} ${formatDuration(Number(value))}`
      : `${name} ${value}`,
  );
}
