import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../../../core/clock.js';
import { readVersion } from '../../../engines/archive.js';
import type { PolicyVersion } from '../../../engines/version.js';
import type { RecordProof } from '../../../recorder/prove.js';
import { logFolder } from '../../../recorder/read.js';
import { signedSize } from '../../../recorder/unsigned.js';
import { lineageOf, readRotations } from '../../../recorder/verify/lineage.js';
import { formatVerifierKey, type VerifierKey } from '../../../recorder/verify/note.js';
import { Refusal } from '../../access/refusal.js';
import type { Custody } from '../../custody.js';
import type { Reader } from '../../evidence/open.js';
import type { CaseIndex } from '../case-index.js';
import { keyOfLog, prove } from '../proofs.js';
import { type IncidentDetail, incidentOf } from '../queries.js';
import { type Fact, splitId, textOf } from '../records.js';
import type { Link } from '../timeline/links.js';
import type { Entry } from '../timeline/timeline.js';
import { leftOut, relatedTo } from './related.js';

const SIGNING_WAIT_MS = 2000;

export interface ProvenLog {
  readonly log: string;
  readonly key: string;
  readonly rotations: string[];
  readonly proofs: readonly RecordProof[];
}

/** All of a case but its artifacts. */
export interface Case {
  readonly detail: Pick<IncidentDetail, 'incident' | 'summary'>;
  /** In order, each with its record as its log has it. */
  readonly entries: readonly Entry[];
  readonly links: readonly Link[];
  readonly logs: readonly ProvenLog[];
  readonly policies: readonly PolicyVersion[];
  readonly notes: string[];
}

export async function gather(reader: Reader, index: CaseIndex, inferred: boolean): Promise<Case> {
  const { custody, incident } = reader;
  await index.update();
  const related = relatedTo(index, incident, inferred);
  const places = related.entries.flatMap(({ id }) => splitId(id) ?? []);
  const logs: ProvenLog[] = [];
  const records = new Map<string, Fact>();
  for (const log of new Set(places.map((place) => place.log))) {
    const seqs = places.flatMap((place) => (place.log === log ? place.seq : []));
    const proven = await proveLog(reader, log, seqs);
    for (const { seq, line } of proven.proofs) records.set(`${log}-${seq}`, JSON.parse(line));
    if (proven.proofs.length > 0) logs.push(proven);
  }
  const entries = related.entries.flatMap((entry) =>
    records.has(entry.id) ? { ...entry, record: records.get(entry.id) as Fact } : [],
  );
  const notes = [
    ...index.problems(),
    ...[...custody.state.tables.alarms.values()].map(({ message }) => `An alarm stands: ${message}.`),
    ...related.notes,
    ...expiries(reader.custody),
    ...leftOut(related.entries.length - entries.length, 'that no checkpoint covers yet'),
  ];
  const policies = [...new Set(entries.flatMap(({ record }) => textOf(record.policy) ?? []))].flatMap((hash) => {
    try {
      return readVersion(custody.config.dataDir, hash);
    } catch {
      notes.push(`The policy ${hash} is not here: its kept copy is missing, or was changed.`);
      return [];
    }
  });
  // The report tells only what the proven records do.
  const detail = incidentOf(incident, [...records.values()]);
  if (!detail)
    throw new Refusal(410, 'unknown', "This incident's first record has expired. Release its evidence instead.");
  return { detail, entries, links: related.links, logs, policies, notes };
}

/** What has expired cannot be searched, so nobody can say whether it belonged here. */
function expiries({ state }: Custody): string[] {
  const { witnessed, ordered } = state.tables;
  return [...witnessed.values()].flatMap(({ log, origin }) => {
    return ordered.has(origin)
      ? `Old records of the ${log}'s log are past their retention. Any related ones that have expired are not here.`
      : [];
  });
}

async function proveLog(reader: Reader, log: string, seqs: readonly number[]): Promise<ProvenLog> {
  const folder = logFolder(reader.custody.config.dataDir, log);
  const [last, limit] = [seqs.reduce((a, b) => Math.max(a, b)), monotonic() + SIGNING_WAIT_MS];
  while (signedSize(folder) <= last && monotonic() < limit) await delay(50);
  const size = signedSize(folder);
  const proofs = await prove(
    reader,
    log,
    seqs.filter((seq) => seq < size),
  );
  const [key] = lineageOf(folder, [keyOfLog(reader.custody, log)]).current as [VerifierKey];
  return { log, key: formatVerifierKey(key), rotations: readRotations(folder).map(({ note }) => note), proofs };
}
