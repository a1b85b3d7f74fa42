import { millisBetween } from '../core/clock.js';
import type {
  Acted,
  Cause,
  Collected,
  IncidentStatus,
  Missing,
  Opened,
  Sealed,
  Target,
  WorkerEntry,
} from './entries/worker.js';
import { type LogRecord, listWriters, logFolder, mergeByTime, readRecords } from './read.js';

/** An incident, as its records tell it. The worker and every reader build it with the same `advance`. */
export interface Incident {
  readonly id: string;
  readonly opened: Opened;
  status: 'open' | IncidentStatus;
  target: Target | undefined;
  readonly causes: Cause[];
  readonly actions: (Acted & { readonly failure?: string })[];
  readonly collected: Collected[];
  readonly sealed: (Sealed & { readonly time: string })[];
  missing: readonly Missing[];
  readonly times: {
    held?: string;
    captured?: string;
    released?: string;
    contained?: string;
    thawed?: string;
    closed?: string;
  };
  hold?: string;
  releasedBecause?: string;
  releasedBy?: string;
  releaseFailure?: string;
}

export function beginIncident(id: string, opened: Opened): Incident {
  const { target, unresolved, refused, cause } = opened;
  // Only a request or a signal leaves anything to keep at the targeted tier.
  const reason =
    unresolved ??
    (refused && cause !== 'request' && cause !== 'signal' ? `the capture was refused: ${refused}` : undefined);
  const missing = reason ? [{ part: 'workload', reason }] : [];
  return {
    id,
    opened,
    status: 'open',
    target,
    causes: [opened],
    actions: [],
    collected: [],
    sealed: [],
    missing,
    times: {},
  };
}

export function advance(incident: Incident, entry: WorkerEntry, time: string): void {
  const { times } = incident;
  switch (entry.type) {
    case 'incident.joined':
      incident.causes.push(entry);
      break;
    case 'hold.active':
      times.held = entry.at;
      incident.hold = entry.method;
      incident.target &&= { ...incident.target, members: entry.members };
      break;
    case 'capture.collected':
      incident.collected.push(entry);
      incident.missing = [...incident.missing, ...entry.missing];
      break;
    case 'capture.missed':
      incident.missing = [...incident.missing, { part: entry.part, reason: entry.reason }];
      break;
    case 'capture.finished':
      times.captured = entry.at;
      break;
    case 'hold.released':
      times.released = entry.at;
      incident.releasedBecause = entry.why;
      break;
    case 'contained':
    case 'thawed':
      times[entry.type] ??= entry.at;
      incident.releasedBy ??= entry.by;
      break;
    case 'release.failed':
      incident.releaseFailure = entry.reason;
      break;
    case 'action.done':
    case 'action.failed': {
      const { action, at, subject, note } = entry;
      incident.actions.push({ action, at, subject, note, ...('reason' in entry && { failure: entry.reason }) });
      break;
    }
    case 'artifact.sealed':
      incident.sealed.push({ ...entry, time });
      break;
    case 'incident.closed':
      times.closed = time;
      incident.status = entry.status;
      incident.missing = entry.missing;
      break;
  }
}

/** All the containment that an incident's causes were granted. */
export function containmentOf({ causes }: Incident): string[] {
  return [...new Set(causes.flatMap(({ contain }) => contain))];
}

/** When the incident's containment was confirmed: its kill if it has one, and otherwise all its actions. A webhook contains nothing. */
export function containedAt(incident: Incident): string | undefined {
  const asked = containmentOf(incident).filter((action) => action !== 'webhook');
  if (asked.length === 0 || asked.includes('kill')) return incident.times.contained;
  const outcomes = incident.actions.filter(({ action }) => asked.includes(action));
  const all = asked.every((each) => outcomes.some(({ action }) => action === each));
  return all && !outcomes.some(({ failure }) => failure) ? outcomes.at(-1)?.at : undefined;
}

/** The incidents of a worker's log, in the order in which they opened, holding only those that overlap. */
async function* readIncidents(records: AsyncIterable<LogRecord<WorkerEntry>>): AsyncGenerator<Incident> {
  const pending = new Map<string, Incident>();
  for await (const record of records) {
    if (!('incident' in record) || record.incident === undefined) continue;
    if (record.type === 'incident.opened') pending.set(record.incident, beginIncident(record.incident, record));
    const incident = pending.get(record.incident);
    if (incident) advance(incident, record, record.time);
    for (const oldest of pending.values()) {
      if (oldest.status === 'open') break;
      pending.delete(oldest.id);
      yield oldest;
    }
  }
  yield* pending.values();
}

/** Of all workers, oldest first. */
export async function* incidentsIn(dataDir: string, onDamage?: (error: Error) => void): AsyncGenerator<Incident> {
  async function* of(writer: string): AsyncGenerator<{ time: string; incident: Incident }> {
    for await (const incident of readIncidents(readRecords(logFolder(dataDir, writer), 0, onDamage)))
      yield { time: incident.opened.received, incident };
  }
  const workers = listWriters(dataDir).filter((writer) => writer.startsWith('worker'));
  for await (const { incident } of mergeByTime(workers.map(of))) yield incident;
}

/** What `custos incidents --json` prints. */
export interface IncidentSummary {
  readonly id: string;
  readonly workload: string | null;
  readonly tier: Opened['tier'];
  readonly status: Incident['status'];
  readonly contained: boolean;
  readonly cause: Cause['cause'];
  readonly decisions: readonly string[];
  readonly signals: readonly string[];
  readonly trace: Cause['trace'];
  readonly principal: Cause['principal'];
  readonly refused: string | undefined;
  readonly withheld: string | undefined;
  readonly wouldContain: readonly string[] | undefined;
  readonly actions: readonly {
    readonly action: string;
    readonly at: string;
    readonly note?: string | undefined;
    readonly failure?: string | undefined;
  }[];
  readonly release: string | undefined;
  readonly releaseFailure: string | undefined;
  readonly times: Incident['times'] & { readonly signalled: string; readonly received: string };
  readonly timings: Record<
    'signalToHoldMs' | 'captureMs' | 'holdMs' | 'signalToContainedMs' | 'totalMs',
    number | undefined
  >;
  readonly artifacts: readonly { readonly name: string; readonly size: number; readonly sha256: string }[];
  readonly missing: readonly Missing[];
}

export function summarize(incident: Incident): IncidentSummary {
  const { opened, causes } = incident;
  const times = { ...incident.times, contained: containedAt(incident) };
  const killed = incident.times.contained;
  const wouldContain = [...new Set(causes.flatMap((cause) => cause.wouldContain ?? []))];
  const between = (from: string | undefined, to: string | undefined): number | undefined =>
    from && to ? millisBetween(from, to) : undefined;
  return {
    id: incident.id,
    workload: opened.workload ?? null,
    tier: opened.tier,
    status: incident.status,
    contained: times.contained !== undefined,
    cause: opened.cause,
    decisions: opened.decisions ?? causes.flatMap(({ decision }) => decision ?? []),
    signals: causes.flatMap(({ signal }) => signal ?? []),
    trace: opened.trace,
    principal: opened.principal,
    refused: opened.refused,
    withheld: opened.withheld,
    wouldContain: wouldContain.length > 0 ? wouldContain : undefined,
    actions: [
      ...incident.actions.map(({ subject: _, ...acted }) => acted),
      ...(killed ? [{ action: 'kill', at: killed }] : []),
    ].sort((a, b) => a.at.localeCompare(b.at)),
    release: incident.releasedBecause,
    releaseFailure: incident.releaseFailure,
    times: { signalled: opened.signalled, received: opened.received, ...times },
    timings: {
      signalToHoldMs: between(opened.signalled, times.held),
      captureMs: between(times.held, times.captured),
      holdMs: between(times.held, times.released),
      signalToContainedMs: between(opened.signalled, times.contained),
      totalMs: between(opened.signalled, times.closed),
    },
    artifacts: incident.sealed.map(({ artifact, size, sha256 }) => ({ name: artifact, size, sha256 })),
    missing: incident.missing,
  };
}
