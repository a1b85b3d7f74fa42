import { type AnyRecord, details, kindOf } from '../console/cases/words.js';
import { counted } from '../core/words.js';
import type { IncidentSummary } from '../recorder/incidents.js';
import { columns } from './output.js';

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
