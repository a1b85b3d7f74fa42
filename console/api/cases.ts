import { z } from 'zod';
import { formatTime, now } from '../../core/clock.js';
import { DEFAULT_CLASS } from '../../core/config/custody.js';
import type { IncidentSummary } from '../../recorder/incidents.js';
import { keptArtifacts } from '../../vault/catalog.js';
import { act, grantOf } from '../access/authorize.js';
import { Refusal } from '../access/refusal.js';
import { type BudgetLeft, budgetsLeft } from '../cases/overview.js';
import { type Bucket, decisionsOverTime, incidentById, listIncidents, recordById } from '../cases/queries.js';
import { recordDetail } from '../cases/record.js';
import { type Fact, KEY_KINDS, type Key } from '../cases/records.js';
import { type Entry, startAt, type Timeline, timeline } from '../cases/timeline/timeline.js';
import { detailsOf, kindOf } from '../cases/words.js';
import { type Checked, MIN_CHECK_GAP_MS } from '../integrity.js';
import type { LegalHold } from '../state.js';
import { type Removal, removalOf } from '../store/removal.js';
import { type Call, ofIncident, type Reply, type Route, route, type ShownRequest, showRequest } from './route.js';

const BUCKETS = 60;
const MAX_HOURS = 366 * 24;

export interface Overview {
  readonly decisions: readonly Bucket[];
  readonly minutes: number;
  readonly incidents: readonly IncidentSummary[];
  readonly budgets: readonly BudgetLeft[];
  readonly integrity: Checked;
  readonly notes: readonly string[];
}

export interface Worded {
  readonly kind: string;
  readonly words: string;
  readonly record: Fact;
}

export interface IncidentPage {
  readonly summary: IncidentSummary;
  readonly windowMs: number | undefined;
  readonly target: string | undefined;
  /** Each cause, as the request or the alert behind it where there is one. */
  readonly causes: readonly (Worded & { readonly rule: string | undefined })[];
  readonly custody: readonly Worded[];
  readonly artifacts: readonly { name: string; size: number; sha256: string; class: string }[];
  /** The caller's own, if one is in force. */
  readonly grant: ShownRequest | undefined;
  readonly legalHold: LegalHold | undefined;
  readonly removal: Removal | undefined;
}

export type TimelinePage = Omit<Timeline, 'entries'> & { readonly entries: readonly (Entry & Worded)[] };

const text = z.string().min(1).max(1024).optional();
const count = z.coerce.number().int().min(1).optional();
/** These replies hold records, whose fields docs/log.md describes. */
const withFields = (...names: string[]): z.ZodType =>
  z.looseObject(Object.fromEntries(names.map((name) => [name, z.unknown()])));
const worded = (record: Fact): Worded => ({ kind: kindOf(record), words: detailsOf({ record }), record });

const keys = Object.fromEntries(KEY_KINDS.map((kind) => [kind, text])) as Record<
  (typeof KEY_KINDS)[number],
  typeof text
>;
/** The narrowest key that is given is the start, and the others are filters. */
const STARTS = ['incident', 'trace', 'token', 'session', 'device', 'principal', 'address', 'workload'] as const;

const timelineQuery = z.strictObject({
  ...keys,
  id: text.describe("An incident's or a record's, as the start."),
  issuer: text,
  links: z.enum(['none', 'followed', 'hints']).optional(),
  type: text,
  verdict: z.enum(['allow', 'deny']).optional(),
  since: text,
  until: text,
  order: z.enum(['oldest', 'newest']).optional(),
  limit: count,
  after: text.describe('The `next` of the page before.'),
});

/** Reading the logs is no decision, so it need not keep the others waiting while it runs. */
async function viewing(
  { custody, person, desk }: Call<unknown, unknown>,
  incident: string | undefined,
  read: (notes: string[]) => unknown,
): Promise<Reply> {
  await act(custody, person, 'view', { incident }, () => {});
  return { json: await read(await desk.catchUp()) };
}

function incidentPage({ custody, person, desk: { index } }: Call<unknown, unknown>, id: string): IncidentPage {
  const found = incidentById(index, id);
  if (!found) throw new Refusal(404, 'unknown', `There is no incident ${id} in these logs.`);
  const { summary, incident, records } = found;
  const own = records.filter(({ type }) => type === 'incident.opened' || type === 'incident.joined');
  const cited = own.flatMap((record) =>
    [record.signal ?? record.decisions ?? record.decision ?? record.id]
      .flat()
      .map((each) => ({ record, id: String(each) })),
  );
  const [holding, grant] = [custody.catalog.incidents.get(id), grantOf(custody, person, id)];
  return {
    summary,
    windowMs: incident.opened.windowMs,
    target: incident.target && `${incident.target.runtime} ${incident.target.container?.name ?? incident.target.id}`,
    causes: cited.slice(0, 100).map(({ record, id: cause }) => ({
      ...worded(recordById(index, cause) ?? record),
      rule: record.rule as string | undefined,
    })),
    custody: records
      .filter((record) => record.id.startsWith('console'))
      .slice(-200)
      .map(worded),
    artifacts: (holding ? keptArtifacts(holding) : []).map(
      ({ name, size, sha256, class: dataClass = DEFAULT_CLASS }) => ({ name, size, sha256, class: dataClass }),
    ),
    grant: grant && showRequest(grant),
    legalHold: custody.state.tables.holds.get(id),
    removal: holding && removalOf(custody, holding),
  };
}

export const caseRoutes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/v1/overview',
    operation: 'overview',
    summary: 'Decisions over the last hours, the latest incidents, the capture budget, and whether the logs verify',
    action: 'view',
    query: z.strictObject({ hours: z.coerce.number().int().min(1).max(MAX_HOURS).optional() }),
    replies: {
      200: ['The overview', withFields('decisions', 'minutes', 'incidents', 'budgets', 'integrity', 'notes')],
    },
    handle: (call) =>
      viewing(call, undefined, (notes): Overview => {
        const { index, integrity } = call.desk;
        const minutes = ((call.query.hours ?? 1) * 60) / BUCKETS;
        const span = {
          since: formatTime(Math.max(0, now() - (BUCKETS - 1) * minutes * 60_000)),
          until: formatTime(now()),
        };
        const { incidents } = listIncidents(index, { limit: 8 });
        return {
          decisions: decisionsOverTime(index, { ...span, minutes }),
          minutes,
          incidents,
          budgets: budgetsLeft(index),
          integrity: integrity.ask(),
          notes: [...notes, ...index.problems()],
        };
      }),
  }),
  route({
    method: 'POST',
    path: '/v1/verify',
    operation: 'verify',
    summary: 'Begin a check of every log and master. The overview has its result.',
    action: 'view',
    replies: { 200: ['The last result, and whether a check is running', withFields('running', 'results')] },
    handle: (call) => viewing(call, undefined, () => call.desk.integrity.ask(MIN_CHECK_GAP_MS)),
  }),
  route({
    method: 'GET',
    path: '/v1/incidents',
    operation: 'listIncidents',
    summary: 'Incidents, newest first',
    action: 'view',
    query: z.strictObject({
      workload: text,
      tier: z.enum(['targeted', 'full']).optional(),
      since: text,
      until: text,
      limit: count,
      after: text,
    }),
    replies: { 200: ['A page, each as `custos incidents --json` gives it', withFields('incidents')] },
    handle: (call) => viewing(call, undefined, () => listIncidents(call.desk.index, call.query)),
  }),
  route({
    method: 'GET',
    path: '/v1/incidents/{incident}',
    operation: 'showIncident',
    summary: 'One incident, with its causes, its custody and the grant of whoever asks',
    action: 'view',
    params: ofIncident,
    replies: { 200: ['The incident', withFields('summary', 'causes', 'custody', 'artifacts')] },
    handle: (call) => viewing(call, call.params.incident, () => incidentPage(call, call.params.incident)),
  }),
  route({
    method: 'GET',
    path: '/v1/timeline',
    operation: 'timeline',
    summary: 'A page of the records that are linked to a start, with its links and its graph',
    action: 'view',
    query: timelineQuery,
    replies: { 200: ['The page', withFields('entries', 'links', 'graph', 'notes')] },
    handle: (call) =>
      viewing(call, undefined, (notes): TimelinePage => {
        const { id, issuer, order, ...query } = call.query;
        const having = STARTS.flatMap((kind): Key[] => {
          const value = query[kind];
          return value === undefined
            ? []
            : [{ kind, value, iss: kind === 'principal' || kind === 'session' ? issuer : undefined }];
        });
        const start = id === undefined ? having.shift() : startAt(id);
        const page = timeline(call.desk.index, { ...query, start, having, newestFirst: order === 'newest' });
        const entries = page.entries.map((entry) => ({
          ...entry,
          kind: kindOf(entry.record),
          words: detailsOf(entry),
        }));
        return { ...page, entries, notes: [...notes, ...page.notes] };
      }),
  }),
  route({
    method: 'GET',
    path: '/v1/records/{record}',
    operation: 'showRecord',
    summary: 'One record, with its policy and its proof',
    action: 'view',
    params: z.object({
      record: z.string().regex(/^[\w.-]{1,128}$/, 'this is not the id of a record, such as gateway-12'),
    }),
    replies: { 200: ['The record', withFields('record', 'words', 'incidents', 'proof')] },
    handle: (call) =>
      viewing(call, undefined, async () => {
        const detail = await recordDetail(call, call.desk.index, call.params.record);
        if (detail) return detail;
        throw new Refusal(404, 'unknown', `There is no record ${call.params.record}. It may have expired.`);
      }),
  }),
];
