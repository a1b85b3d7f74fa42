import { LRUCache } from 'lru-cache';
import type { Judgement } from '../judge.js';
import type { CaptureRule } from './rules.js';
import { identityKey, sourceKey } from './sessions.js';

export const MAX_BURST_KEYS = 50_000;
export const MAX_BURST_TIMES = 1_000_000;

/** The times of recent denials, for each burst rule and each identity or source. */
export class Bursts {
  readonly #denials = new LRUCache<string, number[]>({ max: MAX_BURST_KEYS, maxSize: MAX_BURST_TIMES });

  /** Counts a denial that meets the rule's other conditions. True from the denial that completes a burst on. */
  completes(rule: CaptureRule, judgement: Judgement): boolean {
    const { burst } = rule.when;
    if (!burst) return true;
    if (!judgement.denial) return false;
    const key = `${rule.key} ${burst.by === 'source' ? sourceKey(judgement) : identityKey(judgement)}`;
    const recent = (this.#denials.get(key) ?? []).filter((time) => judgement.time - time <= burst.within);
    const times = [...recent, judgement.time].slice(-burst.denials);
    this.#denials.set(key, times, { size: times.length });
    return times.length === burst.denials;
  }
}
