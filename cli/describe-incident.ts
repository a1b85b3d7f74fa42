import type { IncidentDetail } from '../console/cases/queries.js';
import type { Fact } from '../console/cases/records.js';
import { type AnyRecord, details, detailsOf, kindOf } from '../console/cases/words.js';
import { millisBetween } from '../core/clock.js';
import type { Cause } from '../recorder/entries/worker.js';
import { type Cells, table } from './table.js';

const OWN_STEPS = /^(incident\.|hold\.(active|released)|action\.|capture\.|artifact\.sealed$|contained$|thawed$)/;

const told = (record: Fact): string => details(record as unknown as AnyRecord);
const millis = (ms: number): string =>
  `${ms.toLocaleString('en-US', { maximumFractionDigits: 1, minimumFractionDigits: 1 })} ms`;

/** One incident in full. `cited` gives a record that a cause names. */
export function describeWhole(
  { incident, summary, records }: IncidentDetail,
  cited: (id: string) => Fact | undefined,
): string {
  const { opened, times, causes } = incident;
  const causeRow = (cause: Cause): Cells => {
    const id = cause.signal ?? cause.decision;
    const record = id === undefined ? undefined : cited(id);
    const what = record
      ? `${kindOf(record)} ${told(record)}`
      : [cause.principal?.sub, cause.detail].filter(Boolean).join(' ');
    return [cause.cause, id, [what, cause.rule && `rule ${cause.rule}`].filter(Boolean).join('  ')];
  };
  const steps: [string, string | undefined, string | undefined][] = [
    ['signalled', opened.signalled, undefined],
    ['received', opened.received, undefined],
    [
      'frozen',
      times.held,
      [incident.hold, opened.windowMs && `window ${opened.windowMs} ms`].filter(Boolean).join(', '),
    ],
    ['captured', times.captured, undefined],
    ['released', times.released, incident.releasedBecause],
    ['contained', times.contained, `kill, by the ${incident.releasedBy}`],
    ...incident.actions.map(({ action, at, note, failure }): [string, string, string | undefined] => [
      action,
      at,
      failure ? `failed: ${failure}` : note,
    ]),
    ['thawed', times.thawed, undefined],
    ['closed', times.closed, summary.status],
  ];
  const facts: Cells[] = [
    ['Incident', summary.id],
    ['Workload', summary.workload ?? undefined],
    [
      'Capture',
      `${summary.tier}, ${summary.status}${summary.refused ? `; a full one was refused: ${summary.refused}` : ''}`,
    ],
    [
      'Contained',
      summary.contained ? 'yes' : ['no', summary.withheld, summary.releaseFailure].filter(Boolean).join(': '),
    ],
    ...(summary.decisions.length > 1 ? [['Requests', summary.decisions.join(', ')]] : []),
  ];
  const fateOf = (sha256: string): string =>
    records
      .find(
        ({ type, artifacts }) =>
          /^evidence\.(deleted|expired)$/.test(type) &&
          Array.isArray(artifacts) &&
          artifacts.some((each) => each?.sha256 === sha256),
      )
      ?.type.replace('evidence.', '') ?? '';
  const sections: [Cells, Cells[]][] = [
    [['CAUSE', 'RECORD', 'DETAILS'], causes.map(causeRow)],
    [
      ['STEP', 'TIME', 'AFTER', ''],
      steps
        .flatMap(([step, time, note]) => (time ? [{ step, time, note }] : []))
        .sort((a, b) => millisBetween(b.time, a.time))
        .map(({ step, time, note }) => [
          step,
          `${time.slice(0, 23)}Z`,
          millis(millisBetween(opened.signalled, time)),
          note ?? '',
        ]),
    ],
    [
      ['ARTIFACT', 'BYTES', 'SHA-256', ''],
      summary.artifacts.map(({ name, size, sha256 }) => [name, size.toLocaleString('en-US'), sha256, fateOf(sha256)]),
    ],
    [['MISSING', 'WHY'], summary.missing.map(({ part, reason }) => [part, reason])],
    [
      ['ALSO', 'TIME', 'RECORD', 'DETAILS'],
      records
        .filter(({ type }) => !OWN_STEPS.test(type))
        .map(({ incident: _, ...record }) => [
          String(record.type),
          `${String(record.time).slice(0, 23)}Z`,
          String(record.id),
          detailsOf({ record: record as Fact }),
        ]),
    ],
  ];
  const tables = sections.flatMap(([heading, rows]) => (rows.length > 0 ? [table([heading, ...rows])] : []));
  return [table(facts), ...tables, `"custos timeline ${summary.id}" tells what led to it.`].join('\n\n');
}
