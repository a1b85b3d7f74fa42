import { LRUCache } from 'lru-cache';
import type { Detector, SignalRuleConfig } from '../../core/config/signals.js';
import { anyOf } from '../../core/wildcard.js';
import type { Severity } from '../../recorder/entries/common.js';
import { isAtLeast, type Signal } from './signal.js';

export const MAX_AGREEING_TARGETS = 2000;
export const MAX_SIGHTINGS = 100;

/** The latest of one kind of signal about a target. */
interface Sighting {
  readonly time: number;
  readonly severity: Severity;
}

/** A signal, with what the worker has found out about it. */
export interface Case {
  readonly signal: Signal;
  readonly time: number;
  readonly workload: string | undefined;
  readonly end: string | undefined;
  /** Of all detectors, this signal's included. */
  readonly sightings: readonly Sighting[];
}

export interface SignalRule extends SignalRuleConfig {
  /** Its name, or its place in the configuration. */
  readonly label: string;
  matches(given: Case): boolean;
  /** Whether it names this signal's category, which is how a rule asks for everyday events. */
  asksFor(signal: Signal): boolean;
}

export function compileRules(detector: Detector, rules: readonly SignalRuleConfig[]): SignalRule[] {
  return rules.map((config, index) => {
    const { when } = config;
    const [rule, category] = [anyOf(when.rule), anyOf(when.category)];
    const some = (test: (text: string) => boolean, texts: (string | undefined)[]): boolean =>
      texts.some((text) => text !== undefined && test(text));
    const describes = (signal: Signal): boolean =>
      isAtLeast(signal.severity, when.severity) &&
      (when.risk === undefined || (signal.risk ?? -1) >= when.risk) &&
      (!when.rule || some(rule, [signal.name, signal.number])) &&
      (!when.category || some(category, [signal.category, ...(signal.tags ?? [])])) &&
      (when.killed === undefined || when.killed === (signal.killed !== undefined));
    const asksFor = (signal: Signal): boolean => when.category !== undefined && describes(signal);
    const agreed = ({ time, sightings }: Case): number =>
      sightings.filter(
        (each) => Math.abs(time - each.time) <= (when.agree?.within ?? 0) && isAtLeast(each.severity, when.severity),
      ).length;
    return {
      ...config,
      label: config.name ?? `signals.${detector}.rules[${index}]`,
      asksFor,
      matches: (given) =>
        (given.signal.telemetry ? asksFor : describes)(given.signal) &&
        (!when.workload || when.workload.includes(given.workload ?? '')) &&
        (!when.end || when.end === given.end) &&
        (!when.agree || agreed(given) >= when.agree.signals),
    };
  });
}

/** Which distinct signals each target has had lately. A repeat is not a second opinion. */
export class Sightings {
  readonly #byTarget = new LRUCache<string, Map<string, Sighting>>({ max: MAX_AGREEING_TARGETS });

  note(target: string, detector: Detector, { name, number, category, severity }: Signal, time: number): Sighting[] {
    const seen = this.#byTarget.get(target) ?? new Map<string, Sighting>();
    const kind = JSON.stringify([detector, number ?? name ?? category]);
    this.#byTarget.set(target, seen);
    seen.delete(kind);
    seen.set(kind, { time, severity });
    if (seen.size > MAX_SIGHTINGS) {
      // Chatter makes way first, so that it cannot push a real finding out.
      const [weakest] = [...seen].reduce((least, each) =>
        isAtLeast(each[1].severity, least[1].severity) ? least : each,
      );
      seen.delete(weakest);
    }
    return [...seen.values()];
  }
}
