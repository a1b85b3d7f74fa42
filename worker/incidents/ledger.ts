import { formatTime, now, parseTime } from '../../core/clock.js';
import type { BudgetConfig } from '../../core/config/worker.js';
import { codeOf, messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import { Drops } from '../../recorder/drops.js';
import type { Cause, IncidentEntry, State, Step, WorkerEntry } from '../../recorder/entries/worker.js';
import { advance, beginIncident, type Incident } from '../../recorder/incidents.js';
import type { Log } from '../../recorder/log.js';
import { findLast, readRecords } from '../../recorder/read.js';
import { chargeBytes, chargeCapture, FULL_BUDGET } from '../admission/budget.js';

export const STATE_EVERY_RECORDS = 1000;
/** Records that wait in memory for a full disk. Captures and containment go on meanwhile. */
export const MAX_UNWRITTEN = 10_000;
const REMEMBERED_JOBS = 2000;
const JOBS_IN_STATE = 100;
const MAX_WORKLOADS_IN_STATE = 100;
const RETRY_MS = 500;

/** The worker's live state. It changes only by recording, so replaying the log rebuilds it exactly. */
export class Ledger {
  budget = FULL_BUDGET;
  /** When each workload was last contained because of a request, and when it last had an incident. */
  readonly contained = new Map<string, number>();
  readonly suspected = new Map<string, number>();
  readonly open = new Map<string, Incident>();
  readonly drops: Drops;
  readonly #log: Log<WorkerEntry>;
  readonly #config: BudgetConfig;
  readonly #logger: Logger;
  readonly #jobs = new Set<string>();
  readonly #openedAfter = new Map<string, number>();
  #unwritten: WorkerEntry[] = [];
  #sinceState = 0;
  readonly #retry = setInterval(() => void this.#writeBacklog(), RETRY_MS).unref();
  onEntry: (entry: WorkerEntry) => void = () => {};

  constructor(log: Log<WorkerEntry>, config: BudgetConfig, logger: Logger) {
    this.#log = log;
    this.#config = config;
    this.#logger = logger;
    this.drops = new Drops(log);
  }

  /** Reads the log from its last `state` record, and from the oldest incident that was open then. */
  async replay(folder: string): Promise<void> {
    const state = await findLast<State>(folder, 'state');
    for await (const record of readRecords<WorkerEntry>(folder, Math.min(state?.openSince ?? 0, state?.seq ?? 0))) {
      if (record.seq === state?.seq) this.#restore(state);
      this.#apply(record, record.time, record.seq);
    }
    await this.#write(this.#restate());
  }

  hasHandled(job: string): boolean {
    return this.#jobs.has(job);
  }

  /** Takes effect at once. Resolves with whether it has been written; if not, it will be when the disk has room. */
  record(entry: WorkerEntry): Promise<boolean> {
    this.#apply(entry, formatTime(now()), this.#log.size);
    this.onEntry(entry);
    const written = this.#write(entry);
    if (++this.#sinceState >= STATE_EVERY_RECORDS) void this.#write(this.#restate());
    return written;
  }

  /** A step of an incident, linked to the decision that opened it. */
  step({ id, opened }: Incident, step: Step): Promise<boolean> {
    return this.record({ decision: opened.decision, trace: opened.trace, ...step, incident: id });
  }

  /** Whether all that has been recorded is on the disk. */
  async flush(): Promise<boolean> {
    await this.#writeBacklog();
    return this.#log.sync().then(
      () => this.#unwritten.length === 0,
      () => false,
    );
  }

  async close(): Promise<void> {
    clearInterval(this.#retry);
    await this.#writeBacklog();
    if (this.#unwritten.length > 0)
      this.#logger.error(`${this.#unwritten.length} records are lost, since the log still cannot be written`);
    await this.drops.close();
  }

  async #write(entry: WorkerEntry): Promise<boolean> {
    if (this.#unwritten.length === 0) return this.#append(entry);
    this.#keep(entry);
    return false;
  }

  async #append(entry: WorkerEntry): Promise<boolean> {
    try {
      await this.#log.append(entry);
      return true;
    } catch (error) {
      if (codeOf(error) !== 'RECORD_INVALID') this.#keep(entry);
      else {
        this.#logger.error(messageOf(error));
        this.drops.count('records');
      }
      return false;
    }
  }

  #keep(entry: WorkerEntry): void {
    if (this.#unwritten.length < MAX_UNWRITTEN) this.#unwritten.push(entry);
    else this.drops.count('records');
  }

  /** They go out in one write, so either all are written or all come back, in order. */
  async #writeBacklog(): Promise<void> {
    await Promise.all(this.#unwritten.splice(0).map((entry) => this.#append(entry)));
  }

  #apply(entry: WorkerEntry, time: string, seq: number): void {
    if ('job' in entry && entry.job) this.#remember(entry.job);
    if (!('incident' in entry)) return;
    if (entry.type === 'incident.opened') {
      this.open.set(entry.incident, beginIncident(entry.incident, entry));
      this.#openedAfter.set(entry.incident, seq);
    }
    this.#account(entry);
    const incident = this.open.get(entry.incident);
    if (incident) advance(incident, entry, time);
    if (entry.type !== 'incident.closed') return;
    this.open.delete(entry.incident);
    this.#openedAfter.delete(entry.incident);
  }

  #account(entry: IncidentEntry): void {
    if (entry.type === 'capture.finished')
      this.budget = chargeBytes(this.budget, this.#config, entry.bytes, parseTime(entry.at));
    if (entry.type !== 'incident.opened' && entry.type !== 'incident.joined') return;
    const { cause, contain, received }: Cause = entry;
    const time = parseTime(received);
    if (entry.type === 'incident.opened' && entry.tier === 'full' && entry.target)
      this.budget = chargeCapture(this.budget, this.#config, entry.charged, time);
    if (entry.workload === undefined) return;
    if (cause === 'request' && contain.length > 0) this.contained.set(entry.workload, time);
    // A death must not cast suspicion on its successor, or one crash would make every restart an incident.
    if (cause !== 'trap') this.suspected.set(entry.workload, time);
  }

  #remember(job: string): void {
    this.#jobs.add(job);
    if (this.#jobs.size > REMEMBERED_JOBS) this.#jobs.delete(this.#jobs.values().next().value as string);
  }

  #restate(): State {
    this.#sinceState = 0;
    const latest = (times: Map<string, number>): Record<string, number> =>
      Object.fromEntries([...times].sort((a, b) => b[1] - a[1]).slice(0, MAX_WORKLOADS_IN_STATE));
    return {
      type: 'state',
      budget: this.budget,
      contained: latest(this.contained),
      suspected: latest(this.suspected),
      jobs: [...this.#jobs].slice(-JOBS_IN_STATE),
      openSince: Math.min(this.#log.size, ...this.#openedAfter.values()),
    };
  }

  /** Records before the state were replayed for their incidents only, so what they charged is replaced here. */
  #restore({ budget, contained, suspected, jobs }: State): void {
    this.budget = budget;
    for (const [workload, time] of Object.entries(contained)) this.contained.set(workload, time);
    for (const [workload, time] of Object.entries(suspected)) this.suspected.set(workload, time);
    for (const job of jobs) this.#remember(job);
  }
}
