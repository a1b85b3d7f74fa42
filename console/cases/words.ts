import { millisBetween } from '../../core/clock.js';
import { counted } from '../../core/words.js';
import type { CommonEntry } from '../../recorder/entries/common.js';
import type { GatewayEntry } from '../../recorder/entries/gateway.js';
import type { WorkerEntry } from '../../recorder/entries/worker.js';
import type { LogRecord } from '../../recorder/read.js';
import { actorsOf, type Fact, keysOf, principalOf } from './records.js';
import type { Entry } from './timeline/timeline.js';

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
  'checkpoint',
  'key',
  'items',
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

const list = (value: unknown): string => [value ?? []].flat().join(', ');
const who = ({ by }: Readonly<Record<string, unknown>>): string =>
  (by as { sub?: string } | undefined)?.sub ?? 'someone';
const approved = (fact: Fact): string => `approved by ${who({ by: fact.approvedBy })}: ${fact.reason}`;
const destroyed = ({ artifacts }: Fact): string => list([artifacts].flat().map((each) => (each as Fact | null)?.name));
const bytes = (value: unknown): string => counted(Number(value), 'byte');
const lacking = ({ missing }: Fact): string =>
  Array.isArray(missing) && missing.length > 0 ? `; missing ${list(missing.map((each) => each?.part))}` : '';
const cause = (fact: Fact): string =>
  `caused by ${list(fact.signal ?? fact.decisions ?? fact.decision) || fact.cause}${list(fact.contain) && `, then ${list(fact.contain)}`}`;

const STEPS: Readonly<Record<string, (fact: Fact) => string>> = {
  'incident.opened': (fact) =>
    `${fact.incident}: ${fact.tier} capture of ${fact.workload ?? 'requests'}, ${cause(fact)}`,
  'incident.joined': (fact) => `${fact.incident}: also ${cause(fact)}`,
  'hold.active': ({ method }) => `frozen by ${method}`,
  'capture.collected': (fact) => `${fact.collector}: ${list(fact.artifacts) || 'nothing to keep'}${lacking(fact)}`,
  'capture.missed': ({ part, reason }) => `${part}: ${reason}`,
  'capture.finished': (fact) => bytes(fact.bytes),
  'hold.released': ({ why }) => String(why),
  contained: ({ action, by }) => `${action}, by the ${by}`,
  thawed: ({ by }) => `by the ${by}`,
  'action.done': ({ action, note }) => list([action, note].filter(Boolean)),
  'action.failed': ({ action, reason }) => `${action}: ${reason}`,
  'access.requested': (fact) =>
    `${who(fact)} asks for ${fact.action === 'evidence.read' ? 'a grant' : fact.action}: ${fact.reason}`,
  'access.approved': (fact) => `${who(fact)} approves ${fact.request}, until ${String(fact.expires).slice(0, 19)}Z`,
  'access.revoked': (fact) => `${who(fact)} revokes ${fact.request}`,
  'access.refused': (fact) => `${who(fact)} is refused ${fact.action}: ${fact.reason}`,
  'evidence.read': (fact) => `${who(fact)} opens ${fact.artifact} (${fact.purpose})`,
  'evidence.released': (fact) =>
    `${who(fact)} releases it, ${approved(fact)} (${fact.as === 'case' ? 'a case, ' : ''}${fact.recipient ? `encrypted to ${fact.recipient}` : 'not encrypted'})`,
  'evidence.damaged': ({ artifact, reason }) => `${artifact} fails its check: ${reason}`,
  'evidence.deleted': (fact) => `${who(fact)} deletes ${destroyed(fact)}, ${approved(fact)}`,
  'evidence.expired': (fact) => `past retention: ${destroyed(fact)}`,
  'legalhold.placed': (fact) => `${who(fact)} places a legal hold: ${fact.reason}`,
  'legalhold.lifted': (fact) => `${who(fact)} lifts the legal hold, ${approved(fact)}`,
  'artifact.sealed': ({ artifact, size, sha256 }) =>
    `${artifact}, ${bytes(size)}, SHA-256 ${String(sha256).slice(0, 12)}`,
  'artifact.stored': ({ artifact, store, lockedUntil }) =>
    words(`${artifact} is in ${store}`, lockedUntil && `and locked until ${String(lockedUntil).slice(0, 19)}Z`),
  'evidence.locked': ({ artifact, lockedUntil }) =>
    `the removal of ${artifact} waits for its lock, until ${String(lockedUntil).slice(0, 19)}Z`,
  'evidence.removed': ({ artifact }) => `${artifact} is gone from the store`,
  'incident.closed': (fact) => `${fact.incident}: ${fact.status}${lacking(fact)}`,
};

/** An entry of a timeline, in words. */
export function detailsOf({ record, sourceTime, received }: Pick<Entry, 'record'> & Partial<Entry>): string {
  if (Object.hasOwn(STEPS, record.type)) return STEPS[record.type]?.(record) ?? '';
  const lag =
    record.type === 'signal' && sourceTime && received ? Math.round(millisBetween(sourceTime, received)) : Number.NaN;
  return [
    details(record as unknown as AnyRecord),
    record.type === 'decision' &&
      `policy ${String(record.policy)
        .replace(/^sha256:/, '')
        .slice(0, 8)}`,
    !Number.isNaN(lag) && `seen ${Math.abs(lag)} ms ${lag < 0 ? 'later' : 'earlier'} by the detector's clock`,
  ]
    .filter(Boolean)
    .join('  ');
}
