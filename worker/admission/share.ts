import { sha256 } from '../../core/ids.js';

/** A short name for a share of the budget, which keeps the `state` record small. */
export function shareOf(...names: string[]): string {
  return sha256(names.join('\n')).slice(0, 16);
}
