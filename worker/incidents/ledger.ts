import { formatTime, now, parseTime } from '../../core/clock.js';
import { needsWorkload } from '../../core/config/actions.js';
import type { BudgetConfig } from '../../core/config/worker.js';
import { codeOf, messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import { Drops } from '../../recorder/drops.js';
import type { HoldAnswer } from '../../recorder/entries/signals.js';
import type { Cause, State, Step, Target, WorkerEntry } from '../../recorder/entries/worker.js';
import { advance, beginIncident, type Incident } from '../../recorder/incidents.js';
import type { Log } from '../../recorder/log.js';
import { findLast, readRecords } from '../../recorder/read.js';
import { chargeBytes, chargeCapture, FULL_BUDGET } from '../admission/budget.js';
import { instanceKey, startedAt } from '../host/processes.js';
import { Restraints } from './restraints.js';
import { type Unanswered, UnansweredSignals } from './unanswered.js';

export const STATE_EVERY_RECORDS = 1000;
/** Records that wait in memory for a full disk. Captures and containment go on meanwhile. */
export const MAX_UNWRITTEN = 10_000;
const REMEMBERED_JOBS = 2000;
const JOBS_IN_STATE = 100;
const MAX_WORKLOADS_IN_STATE = 100;
const REMEMBERED = 1000;
const ANSWERS_IN_STATE = 20;
const RETRY_MS = 500;

/** Sets a key as the newest, and forgets the oldest beyond the bound. */
function remember<T>(map: Map<string, T>, key: string, value: T): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > REMEMBERED) map.delete(map.keys().next().value as string);
}

/** The worker's live state. It changes only by recording, so replaying the log rebuilds it exactly. */
export class Ledger {
  budget = FULL_BUDGET;
  /** When each workload was last contained because of a request. */
  readonly contained = new Map<string, number>();
  readonly restraints = new Restraints();
  /** What playbooks have been told, so that a retry is told the same. */
  readonly answers = new Map<string, HoldAnswer>();
  readonly open = new Map<string, Incident>();
  /** The signals that a crash has left without an incident, until recovery has dealt with them. */
  unanswered: Unanswered[] = [];
  readonly drops: Drops;
  readonly #log: Log<WorkerEntry>;
  readonly #config: BudgetConfig;
  readonly #logger: Logger;
  /** When each instance last had an incident or, where an incident named none, each workload. */
  readonly #suspected = new Map<string, number>();
  readonly #listeners: ((entry: WorkerEntry) => void)[] = [];
  readonly #jobs = new Set<string>();
  readonly #openedAfter = new Map<string, number>();
  readonly #places = new Set<{ readonly seq: number }>();
  #unwritten: WorkerEntry[] = [];
  #sinceState = 0;
  readonly #retry = setInterval(() => void this.#writeBacklog(), RETRY_MS).unref();

  constructor(log: Log<WorkerEntry>, config: BudgetConfig, logger: Logger) {
    this.#log = log;
    this.#config = config;
    this.#logger = logger;
    this.drops = new Drops(log);
  }

  /** Reads the log from its last `state` record, and from the oldest incident that was open then. */
  async replay(folder: string): Promise<void> {
    const state = await findLast<State>(folder, 'state');
    const signals = new UnansweredSignals();
    for await (const record of readRecords<WorkerEntry>(folder, Math.min(state?.openSince ?? 0, state?.seq ?? 0))) {
      if (record.seq === state?.seq) this.#restore(state);
      signals.read(record, this.open);
      this.#apply(record, record.time, record.seq);
    }
    this.unanswered = signals.left(this.open);
    await this.#write(this.#restate());
  }

  /** Until `work` has ended, a restart reads all that is recorded from now on. */
  async keepingPlace<T>(work: () => Promise<T>): Promise<T> {
    const place = { seq: this.#log.size };
    this.#places.add(place);
    return work().finally(() => this.#places.delete(place));
  }

  hasHandled(job: string): boolean {
    return this.#jobs.has(job);
  }

  /** When this instance last gave cause for suspicion, if it has. */
  suspectedAt(workload: string, target: Pick<Target, 'main'>): number | undefined {
    const last = Math.max(...[workload, instanceKey(target)].map((key) => this.#suspected.get(key) ?? 0));
    return last >= startedAt(target.main) ? last : undefined;
  }

  /** Hears of each entry from now on, once it has taken effect. */
  listen(listener: (entry: WorkerEntry) => void): void {
    this.#listeners.push(listener);
  }

  /** Takes effect at once. Resolves with the record's id if it has been written; if not, it will be when the disk has room. */
  record(entry: WorkerEntry): Promise<string | undefined> {
    this.#apply(entry, formatTime(now()), this.#log.size);
    for (const listener of this.#listeners) listener(entry);
    const written = this.#write(entry);
    if (++this.#sinceState >= STATE_EVERY_RECORDS) void this.#write(this.#restate());
    return written;
  }

  /** A step of an incident, linked to the decision that opened it. */
  step({ id, opened }: Incident, step: Step): Promise<string | undefined> {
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

  async #write(entry: WorkerEntry): Promise<string | undefined> {
    if (this.#unwritten.length === 0) return this.#append(entry);
    this.#keep(entry);
    return undefined;
  }

  async #append(entry: WorkerEntry): Promise<string | undefined> {
    try {
      return (await this.#log.append(entry)).id;
    } catch (error) {
      if (codeOf(error) !== 'RECORD_INVALID') this.#keep(entry);
      else {
        this.#logger.error(messageOf(error));
        this.drops.count('records');
      }
      return undefined;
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
    if (entry.type === 'hold.answered') this.#rememberAnswer(entry);
    // After a resume, the same body without a key is a new request and no retry.
    if (entry.type === 'resumed')
      for (const [key, { asked, instance }] of this.answers)
        if (key === asked && instance === entry.instance) this.answers.delete(key);
    const id = ('incident' in entry && entry.incident) || '';
    this.restraints.apply(entry, this.#openedAfter.get(id) ?? seq, this.open.get(id));
    if (!('incident' in entry) || entry.incident === undefined) return;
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

  #account(entry: WorkerEntry): void {
    if (entry.type === 'capture.finished')
      this.budget = chargeBytes(this.budget, this.#config, entry.bytes, parseTime(entry.at));
    if (entry.type !== 'incident.opened' && entry.type !== 'incident.joined') return;
    const { cause, contain, received }: Cause = entry;
    const time = parseTime(received);
    if (entry.type === 'incident.opened' && entry.tier === 'full' && entry.target && cause !== 'operator')
      this.budget = chargeCapture(this.budget, this.#config, entry.charged, time);
    if (entry.workload === undefined) return;
    if (cause === 'request' && contain.some(needsWorkload)) this.contained.set(entry.workload, time);
    // A death must not cast suspicion on its successor, or one crash would make every restart an incident.
    if (cause === 'trap' || cause === 'kubernetes') return;
    const target = this.open.get(entry.incident)?.target;
    remember(this.#suspected, target ? instanceKey(target) : entry.workload, time);
  }

  #rememberAnswer({ key, asked, incident, workload, instance, status, contained, at }: HoldAnswer): void {
    remember(this.answers, key, { key, asked, incident, workload, instance, status, contained, at });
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
      allowance: { rate: this.#config.rate, burst: this.#config.burst },
      contained: latest(this.contained),
      suspected: latest(this.#suspected),
      jobs: [...this.#jobs].slice(-JOBS_IN_STATE),
      answers: this.answers.size > 0 ? [...this.answers.values()].slice(-ANSWERS_IN_STATE) : undefined,
      openSince: Math.min(
        this.#log.size,
        this.restraints.since(now()),
        ...this.#openedAfter.values(),
        ...[...this.#places, ...this.unanswered.slice(0, 1)].map(({ seq }) => seq),
      ),
    };
  }

  /** Records before the state were replayed for their incidents only, so what they charged is replaced here. */
  #restore({ budget, contained, suspected, jobs, answers = [] }: State): void {
    this.budget = budget;
    for (const [workload, time] of Object.entries(contained)) this.contained.set(workload, time);
    for (const [workload, time] of Object.entries(suspected)) this.#suspected.set(workload, time);
    for (const answer of answers) this.#rememberAnswer(answer);
    for (const job of jobs) this.#remember(job);
  }
}
