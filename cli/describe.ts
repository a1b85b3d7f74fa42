import { actorsOf, type Fact, keysOf, principalOf } from '../console/cases/records.js';
import { counted } from '../core/words.js';
import type { CommonEntry } from '../recorder/entries/common.js';
import type { GatewayEntry } from '../recorder/entries/gateway.js';
import type { WorkerEntry } from '../recorder/entries/worker.js';
import type { IncidentSummary } from '../recorder/incidents.js';
import type { LogRecord } from '../recorder/read.js';
import { columns } from './output.js';

export type AnyRecord = LogRecord<GatewayEntry | WorkerEntry | CommonEntry>;

const ENVELOPE = new Set([
  'v',
  'seq',
  'time',
  'type',
  'prev',
  'id',
  'trace',
  'incident',
  'target',
  'stored',
  'signalled',
  'received',
  'at',
  'started',
  'ended',
  'job',
  'budget',
  'jobs',
  'members',
  'answers',
]);

const words = (...parts: unknown[]): string => parts.filter(Boolean).join(' ');

/** Who and where, for records whose fields come from outside. */
function parties(fact: Fact): string {
  const [actor] = actorsOf(fact);
  const addresses = keysOf(fact).filter(({ kind }) => kind === 'address');
  return words(
    principalOf(fact)?.value,
    actor && `through ${actor.value}`,
    addresses.length > 0 && `${fact.source ? 'from' : 'at'} ${addresses.map(({ value }) => value).join(', ')}`,
  );
}

/** What the commonest records say, in words. The others are shown field by field. */
const WORDS: Readonly<Record<string, (fact: Fact) => string>> = {
  signal: (fact) =>
    words(
      `${fact.detector}, ${fact.severity}:`,
      fact.name ?? fact.category,
      fact.workload && `on ${fact.workload}`,
      parties(fact),
      fact.outcome && ` (${words(fact.outcome, fact.reason && `: ${fact.reason}`).replace(' :', ':')})`,
    ),
  imported: (fact) =>
    words(`${fact.name}:`, fact.action, fact.resource, ` ${parties(fact)}`, fact.outcome && ` (${fact.outcome})`),
  import: ({ file, events, sha256 }) => `${file}, ${counted(Number(events), 'event')}, SHA-256 ${sha256}`,
};

/** A decision's verdict, or any other record's type. */
export function kindOf(record: AnyRecord | Fact): string {
  return record.type === 'decision' ? String(record.verdict) : record.type;
}

export function details(record: AnyRecord): string {
  if (Object.hasOwn(WORDS, record.type)) return WORDS[record.type]?.(record as unknown as Fact) ?? '';
  if (record.type === 'decision') {
    const { action, resource, principal, actors, source, reason, tier, contain, enforced } = record;
    const notes = [
      reason,
      enforced === false && 'not enforced',
      tier !== 'routine' && `${tier} capture`,
      contain && `then ${contain}`,
    ].filter(Boolean);
    return `${action} ${resource}  ${principal?.sub ?? 'anonymous'}${actors?.[0] ? ` through ${actors[0].sub}` : ''} from ${source}${notes.length > 0 ? `  (${notes.join('; ')})` : ''}`;
  }
  const fields = Object.entries(record).filter(
    ([key, value]) => !ENVELOPE.has(key) && !/^(\[\]|\{\})$/.test(JSON.stringify(value)),
  );
  const shown = fields.map(
    ([key, value]) =>
      `${key}=${typeof value === 'string' ? value.replace(/^([0-9a-f]{12})[0-9a-f]{52}$/, '$1') : JSON.stringify(value)}`,
  );
  return [...('incident' in record ? [record.incident] : []), ...shown].join(' ');
}

/** A record as one readable line. `--json` has all its fields. */
export function describeRecord(record: AnyRecord): string {
  return columns([24, 12, 17], [`${record.time.slice(0, 23)}Z`, record.id, kindOf(record), details(record)]);
}

const INCIDENT_WIDTHS = [28, 12, 8, 8, 9, 8];

export const INCIDENT_HEADING: string = columns(INCIDENT_WIDTHS, [
  'INCIDENT',
  'WORKLOAD',
  'TIER',
  'STATUS',
  'CONTAINED',
  'HELD',
  'CAUSE',
]);

export function describeIncident(incident: IncidentSummary): string {
  const {
    id,
    workload,
    tier,
    status,
    contained,
    cause,
    decisions,
    principal,
    timings,
    refused,
    withheld,
    releaseFailure,
    missing,
    signals,
    actions,
    wouldContain,
  } = incident;
  const held =
    timings.captureMs === undefined || timings.holdMs === undefined ? undefined : `${Math.round(timings.holdMs)} ms`;
  const by =
    decisions.length > 1
      ? `${counted(decisions.length, 'request')} from ${decisions[0]} on`
      : (decisions[0] ?? (cause === 'signal' ? `signal ${signals[0] ?? ''}` : cause));
  const notes = [
    refused && `full capture refused: ${refused}`,
    withheld && `containment withheld: ${withheld}${wouldContain ? ` (would ${wouldContain.join(', ')})` : ''}`,
    ...actions.map(
      ({ action, note, failure }) =>
        action !== 'kill' && `${action}: ${failure ? `failed: ${failure}` : ['done', note].filter(Boolean).join(', ')}`,
    ),
    releaseFailure && `release failed: ${releaseFailure}`,
    ...missing.map(({ part, reason }) => `missing ${part}: ${reason}`),
  ];
  const row = columns(INCIDENT_WIDTHS, [
    id,
    workload ?? undefined,
    tier,
    status,
    contained ? 'yes' : 'no',
    held,
    principal ? `${by} by ${principal.sub}` : by,
  ]);
  return [row, ...notes.flatMap((note) => (note ? [`    ${columns([], [note])}`] : []))].join('\n');
}
