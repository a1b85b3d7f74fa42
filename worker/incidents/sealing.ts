import { freeBytes } from '../../core/durable.js';
import { messageOf } from '../../core/errors.js';
import type { IncidentStatus, Missing, Sealed } from '../../recorder/entries/worker.js';
import { containedAt, containmentOf, type Incident } from '../../recorder/incidents.js';
import { readRecipient } from '../../vault/keys.js';
import { type Bytes, measure, seal } from '../../vault/seal.js';
import { bounded } from '../collectors/collect.js';
import { OWN_TOOL } from '../collectors/collector.js';
import type { Context } from '../context.js';
import { classOfIncident } from './classes.js';
import { Staging } from './staging.js';

const MANIFEST = 'manifest.json';
export const ALERTS = 'alerts.jsonl';
export const FLOWS = 'flows.jsonl';
const FULL_BELOW_BYTES = 1024 * 1024;

export function stagingOf({ config, budget }: Context, incident: string): Staging {
  return new Staging(config.dataDir, incident, budget.minFree);
}

function unsealed(part: string, error: unknown): Missing {
  return {
    part,
    reason: `it could not be sealed, and was left in the staging folder for a later try: ${messageOf(error)}`,
  };
}

export async function store(
  context: Context,
  incident: string,
  artifact: string,
  plain: Bytes | Uint8Array[],
  known?: { readonly class: string | undefined },
): Promise<Sealed> {
  const measured = measure(plain);
  const dataClass = known ? known.class : await classOfIncident(context, incident);
  const recipient = dataClass ? readRecipient(context.config.keysDir, dataClass) : context.recipient;
  const stored = await context.vault.put(incident, artifact, seal(measured.bytes, recipient));
  return { artifact, ...measured.digest(), stored, ...(dataClass && { class: dataClass }) };
}

/**
 * Hashes, compresses and encrypts what is staged. A plain file goes only once its master and its record
 * are on the disk. One that cannot be sealed stays for a later try, and is returned as missing.
 */
export async function sealStaged(context: Context, id: string): Promise<Missing[]> {
  const { ledger } = context;
  const incident = ledger.open.get(id);
  const staging = stagingOf(context, id);
  const missing: Missing[] = [];
  for (const staged of staging.list()) {
    try {
      if (!incident?.sealed.some(({ artifact }) => artifact === staged.artifact)) {
        const step = {
          type: 'artifact.sealed',
          ...(await store(context, id, staged.artifact, staged.read())),
        } as const;
        await (incident ? ledger.step(incident, step) : ledger.record({ ...step, incident: id }));
      }
      // On a full disk the record may have to wait, and removing the plain file is what makes room for it.
      if (!(await ledger.flush()) && freeBytes(context.config.dataDir) > FULL_BELOW_BYTES)
        throw new Error('the log cannot be written');
      await staged.remove();
    } catch (error) {
      missing.push(unsealed(staged.artifact, error));
    }
  }
  if (missing.length === 0) await staging.remove();
  return missing;
}

/** Seals the manifest and closes the incident. `missing` is what is not yet on record as such. */
export async function closeIncident(context: Context, incident: Incident, missing: readonly Missing[]): Promise<void> {
  const { ledger, logger } = context;
  const { id, opened, sealed } = incident;
  const all = [...incident.missing, ...missing];
  if (opened.tier === 'full' && opened.target && !sealed.some(({ artifact }) => artifact === MANIFEST)) {
    const manifest = Buffer.from(
      `${JSON.stringify(manifestOf(incident, statusOf(context, incident, all), all), null, 1)}\n`,
    );
    try {
      void ledger.step(incident, { type: 'artifact.sealed', ...(await store(context, id, MANIFEST, [manifest])) });
    } catch (error) {
      all.push(unsealed(MANIFEST, error));
      await stagingOf(context, id)
        .write(MANIFEST, [manifest])
        .catch(() => {});
    }
  }
  const status = statusOf(context, incident, all);
  await ledger.step(incident, { type: 'incident.closed', status, missing: bounded(all) });
  await ledger.flush();
  logger[status !== 'complete' ? 'warn' : opened.cause === 'alerts' ? 'debug' : 'info'](
    {
      incident: id,
      workload: opened.workload,
      tier: opened.tier,
      status,
      contained: containedAt(incident) !== undefined,
      missing: incident.missing[0],
    },
    'incident closed',
  );
}

/** `failed` where nothing of the tier was got. A request or an alert alone is not a full capture. */
export function statusOf(
  context: Context,
  { id, opened, sealed }: Incident,
  missing: readonly Missing[],
): IncidentStatus {
  if (missing.length === 0) return 'complete';
  const ofTier = sealed.filter(
    ({ artifact, job, size }) =>
      size > 0 &&
      artifact !== MANIFEST &&
      (opened.tier === 'targeted' || !(job || artifact === ALERTS || artifact === FLOWS)),
  );
  return ofTier.length > 0 ||
    stagingOf(context, id)
      .list()
      .some(({ artifact, size }) => size > 0 && artifact !== MANIFEST)
    ? 'partial'
    : 'failed';
}

function manifestOf(incident: Incident, status: IncidentStatus, missing: readonly Missing[]): object {
  const { id, opened, target, causes, collected, sealed, times, hold } = incident;
  return {
    v: 1,
    incident: id,
    workload: opened.workload,
    status,
    missing,
    target,
    causes: causes.map(({ cause, decision, signal, trace, principal, source, rule, detail, signalled }) => ({
      cause,
      decision,
      signal,
      trace,
      principal,
      source,
      rule,
      detail,
      signalled,
    })),
    hold: {
      method: hold,
      release: opened.release,
      windowMs: opened.windowMs,
      endedBy: incident.releasedBecause,
      contain: containmentOf(incident),
    },
    times,
    artifacts: sealed.map(({ artifact, sha256, size, time }) => {
      const { tool = OWN_TOOL, started, ended } = collected.find(({ artifacts }) => artifacts.includes(artifact)) ?? {};
      return { name: artifact, sha256, size, tool, started, ended, sealed: time };
    }),
    notes: collected.flatMap(({ notes }) => notes),
  };
}
