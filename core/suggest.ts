import { distance } from 'fastest-levenshtein';

const MAX_LISTED = 24;

/** Swapped letters are one slip, though they count as two edits. */
function edits(a: string, b: string): number {
  const count = distance(a, b);
  return count === 2 && [...a].sort().join() === [...b].sort().join() ? 1 : count;
}

/** A sentence that offers the nearest of `choices` to a mistyped `word`, or lists them if none is near. */
export function suggest(word: string, choices: readonly string[]): string {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_ ]/g, '');
  const [nearest] = choices
    .map((choice) => ({ choice, edits: edits(plain(word), plain(choice)) }))
    .sort((a, b) => a.edits - b.edits);
  if (!nearest) return 'There are none to choose from.';
  if (nearest.edits <= Math.min(Math.max(2, word.length / 3), word.length / 2)) {
    return `Did you mean "${nearest.choice}"?`;
  }
  return `Choose from: ${choices.slice(0, MAX_LISTED).join(', ')}${choices.length > MAX_LISTED ? ', …' : ''}.`;
}
