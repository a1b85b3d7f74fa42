import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../../../core/clock.js';
import { messageOf } from '../../../core/errors.js';
import { counted } from '../../../core/words.js';
import { readVersion } from '../../../engines/archive.js';
import type { PolicyVersion } from '../../../engines/version.js';
import type { RecordProof } from '../../../recorder/prove.js';
import { logFolder } from '../../../recorder/read.js';
import { signedSize } from '../../../recorder/unsigned.js';
import { lineageOf, readRotations } from '../../../recorder/verify/lineage.js';
import { formatVerifierKey, type VerifierKey } from '../../../recorder/verify/note.js';
import type { Custody } from '../../custody.js';
import type { CaseIndex } from '../case-index.js';
import { keyOfLog, prove } from '../proofs.js';
import { type IncidentDetail, incidentById } from '../queries.js';
import { actorsOf, type Fact, type Key, principalOf, sameKey, splitId, textOf } from '../records.js';
import type { Link } from '../timeline/links.js';
import { type Entry, MAX_PAGE, type Timeline, timeline } from '../timeline/timeline.js';

/** Of the story around an incident. Its own records are all taken. */
export const MAX_RELATED = 10_000;
const SIGNING_WAIT_MS = 2000;

export interface ProvenLog {
  readonly log: string;
  readonly key: string;
  readonly rotations: string[];
  readonly proofs: readonly RecordProof[];
}

/** All of a case but its artifacts. */
export interface Case {
  readonly detail: IncidentDetail;
  /** In order, each with its record as its log has it. */
  readonly entries: readonly Entry[];
  readonly links: readonly Link[];
  readonly logs: readonly ProvenLog[];
  readonly policies: readonly PolicyVersion[];
  readonly notes: string[];
}

function readStory(
  index: CaseIndex,
  incident: string,
  links: 'none' | 'followed',
): Pick<Timeline, 'links' | 'notes' | 'next'> & { entries: Entry[] } {
  const entries: Entry[] = [];
  for (let after: string | undefined; ; ) {
    const page = timeline(index, { start: { kind: 'incident', value: incident }, links, limit: MAX_PAGE, after });
    entries.push(...page.entries);
    after = page.next;
    if (!after || entries.length >= MAX_RELATED) return { ...page, entries };
  }
}

/** A record must not ride in on another incident that the story touches: that one's other callers are strangers. */
function isRelated({ record, strength }: Entry, incident: string, people: readonly Key[], inferred: boolean): boolean {
  if (record.incident === incident) return true;
  if (record.type === 'imported' || record.id.startsWith('console')) return false;
  const named = [principalOf(record) ?? [], actorsOf(record)].flat();
  const known = named.length === 0 || named.some((key) => people.some((person) => sameKey(person, key)));
  return known && (strength === 'strong' || (inferred && strength === 'inferred'));
}

export async function gather(custody: Custody, index: CaseIndex, incident: string, inferred: boolean): Promise<Case> {
  await index.update();
  const [story, own] = [readStory(index, incident, 'followed'), readStory(index, incident, 'none')];
  const links = story.links.filter(
    ({ followed, strength }) => followed && (strength === 'strong' || (inferred && strength === 'inferred')),
  );
  const people = links.filter(({ kind }) => kind === 'principal') as Key[];
  const related = story.entries.filter((entry) => isRelated(entry, incident, people, inferred));
  const taken = new Set(related.map(({ id }) => id));
  const wanted = [...related, ...own.entries.filter(({ id }) => !taken.has(id))];
  const notes = [
    ...index.problems(),
    ...[...custody.state.tables.alarms.values()].map(({ message }) => `An alarm stands: ${message}.`),
  ];
  const leftOut = (entries: readonly Entry[], why: string): unknown =>
    entries.length > 0 && notes.push(`Left out: ${counted(entries.length, 'record')} ${why}.`);
  if (story.next) notes.push(`Only the first ${MAX_RELATED} related records were taken.`);
  leftOut(
    story.entries.filter(({ record }) => record.type === 'imported'),
    'from imported logs, which have no proof of their own',
  );
  if (!inferred)
    leftOut(
      story.entries.filter(({ strength }) => strength === 'inferred'),
      'of a caller whom the timeline only infers',
    );

  const logs: ProvenLog[] = [];
  const records = new Map<string, Fact>();
  for (const log of new Set(wanted.map(({ id }) => splitId(id)?.log ?? ''))) {
    const seqs = wanted.flatMap(({ id }) => (splitId(id)?.log === log ? (splitId(id)?.seq ?? []) : []));
    const proven = await proveLog(custody, log, seqs);
    for (const { seq, line } of proven.proofs) records.set(`${log}-${seq}`, JSON.parse(line));
    if (proven.proofs.length > 0) logs.push(proven);
  }
  leftOut(
    wanted.filter(({ id }) => !records.has(id)),
    'that no checkpoint covers yet',
  );
  const entries = wanted.flatMap((entry) =>
    records.has(entry.id) ? { ...entry, record: records.get(entry.id) as Fact } : [],
  );
  const policies = [...new Set(entries.flatMap(({ record }) => textOf(record.policy) ?? []))].flatMap((hash) => {
    try {
      return readVersion(custody.config.dataDir, hash);
    } catch (error) {
      notes.push(`The policy ${hash} is not here: ${messageOf(error).replace(/^\S+: /, '')}`);
      return [];
    }
  });
  return { detail: incidentById(index, incident) as IncidentDetail, entries, links, logs, policies, notes };
}

async function proveLog(custody: Custody, log: string, seqs: readonly number[]): Promise<ProvenLog> {
  const folder = logFolder(custody.config.dataDir, log);
  const [last, limit] = [Math.max(...seqs), monotonic() + SIGNING_WAIT_MS];
  while (signedSize(folder) <= last && monotonic() < limit) await delay(50);
  const size = signedSize(folder);
  const proofs = await prove(
    custody,
    log,
    seqs.filter((seq) => seq < size),
  );
  const [key] = lineageOf(folder, [keyOfLog(custody, log)]).current as [VerifierKey];
  return { log, key: formatVerifierKey(key), rotations: readRotations(folder).map(({ note }) => note), proofs };
}
