import { formatTime, now, parseTime } from '../core/clock.js';
import { messageOf } from '../core/errors.js';
import { counted } from '../core/words.js';
import { findLogs } from '../recorder/verify-all.js';
import type { Custody } from './custody.js';
import { type Finding, verifyCustody } from './verify.js';
import type { Cosigner } from './witness/cosigners.js';

/** A check reads every log and master, so one serves this long, and is never repeated sooner than the second. */
export const CHECK_SERVES_MS = 15 * 60_000;
export const MIN_CHECK_GAP_MS = 1000;
const MAX_RESULTS = 100;

export interface CheckResult {
  readonly name: string;
  readonly ok: boolean;
  readonly detail: string;
}

export interface Checked {
  readonly running: boolean;
  /** When the last whole check began. */
  readonly at: string | undefined;
  readonly results: readonly CheckResult[];
}

function toResult(finding: Finding): CheckResult {
  const { ok } = finding;
  if (!('check' in finding))
    return { name: finding.log, ok, detail: finding.ok ? counted(finding.records, 'record') : finding.fault.message };
  if (finding.check === 'alarm') return { name: finding.log, ok, detail: `alarm: ${finding.message}` };
  if (finding.check === 'witness')
    return {
      name: finding.witness,
      ok,
      detail: finding.ok ? `cosigned ${counted(finding.size, 'record')}` : finding.message,
    };
  const where = finding.ok ? '' : [finding.incident, finding.artifact].filter(Boolean).join('/') || 'a file';
  return {
    name: 'vault',
    ok,
    detail: finding.ok ? counted(finding.masters, 'master') : `${where}: ${finding.message}`,
  };
}

/** Runs what `custos verify` does, in the background, when someone wants to know. */
export class Integrity {
  readonly #custody: Custody;
  readonly #cosigners: readonly Cosigner[];
  #last: Omit<Checked, 'running'> = { at: undefined, results: [] };
  #running: Promise<void> | undefined;
  #closed = false;

  constructor(custody: Custody, cosigners: readonly Cosigner[]) {
    this.#custody = custody;
    this.#cosigners = cosigners;
  }

  /** Gives the last result at once, and begins another check if that is older than `maxAgeMs`. */
  ask(maxAgeMs = CHECK_SERVES_MS): Checked {
    const { at } = this.#last;
    if (!at || now() - parseTime(at) > maxAgeMs) {
      this.#running ??= this.#check().finally(() => {
        this.#running = undefined;
      });
    }
    // An alarm must not wait for the next check.
    const alarms = [...this.#custody.state.tables.alarms.values()].map((alarm) =>
      toResult({ check: 'alarm', ok: false, ...alarm }),
    );
    return { at, results: [...alarms, ...this.#last.results], running: this.#running !== undefined };
  }

  close(): void {
    this.#closed = true;
  }

  async #check(): Promise<void> {
    const { config, store } = this.#custody;
    const at = formatTime(now());
    const results: CheckResult[] = [];
    try {
      const trust = { keys: undefined, kept: [], witnesses: this.#cosigners.map(({ key }) => key) };
      for await (const finding of verifyCustody(findLogs(config.dataDir, config), trust, store)) {
        if (this.#closed) return;
        if (!('check' in finding && finding.check === 'alarm')) results.push(toResult(finding));
      }
    } catch (error) {
      results.push({ name: 'check', ok: false, detail: messageOf(error) });
    }
    this.#last = { at, results: results.sort((a, b) => Number(a.ok) - Number(b.ok)).slice(0, MAX_RESULTS) };
  }
}
