import { LRUCache } from 'lru-cache';
import type { Judgement } from '../judge.js';
import type { CaptureRule } from './rules.js';
import { identityKey, sourceKey } from './sessions.js';

export const MAX_BURST_KEYS = 50_000;
export const MAX_BURST_TIMES = 1_000_000;

/** A denial that meets a burst rule's other conditions. */
export interface Counted {
  readonly kind: 'denial';
  readonly key: string;
  readonly time: number;
  readonly within: number;
  readonly denials: number;
}

export function toCounted(rule: CaptureRule, judgement: Judgement): Counted | undefined {
  const { burst } = rule.when;
  if (!burst || !judgement.denial) return undefined;
  const key = `${rule.key} ${burst.by === 'source' ? sourceKey(judgement) : identityKey(judgement)}`;
  return { kind: 'denial', key, time: judgement.time, within: burst.within, denials: burst.denials };
}

/** The times of recent denials, for each burst rule and each identity or source. */
export class Bursts {
  readonly #denials = new LRUCache<string, number[]>({ max: MAX_BURST_KEYS, maxSize: MAX_BURST_TIMES });

  /** Counts a denial. True from the denial that completes a burst on. */
  count({ key, time, within, denials }: Counted): boolean {
    const recent = (this.#denials.get(key) ?? []).filter((earlier) => time - earlier <= within);
    const times = [...recent, time].slice(-denials);
    this.#denials.set(key, times, { size: times.length });
    return times.length === denials;
  }
}
