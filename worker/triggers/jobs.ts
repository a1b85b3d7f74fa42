import { sourceNetwork } from '../../core/addresses.js';
import { now, parseTime } from '../../core/clock.js';
import { clip } from '../../core/text.js';
import type { CaptureJob, JobHandler } from '../../queue/job.js';
import { permittedActions, workloadNamed } from '../admission/permissions.js';
import { shareOf } from '../admission/share.js';
import type { Context } from '../context.js';
import type { RequestEvidence } from '../incidents/requests.js';
import type { Responder } from '../incidents/responder.js';

/** Jobs from gateways. What a job may do is looked up in the worker's own configuration. */
export function jobHandler(
  { config, ledger, logger }: Context,
  responder: Responder,
  requests: RequestEvidence,
): JobHandler {
  const refuse = async (job: string, reason: string, decision?: string): Promise<void> => {
    logger.warn({ job, decision }, `a job is refused: ${reason}`);
    await ledger.record({ type: 'job.refused', job: clip(job, 256), decision, reason });
  };

  /** Between its delivery and its first record, the ledger does not know a job yet. */
  const underWay = new Set<string>();
  const once = async (job: CaptureJob): Promise<void> => {
    if (ledger.hasHandled(job.id) || underWay.has(job.id)) return;
    underWay.add(job.id);
    await capture(job).finally(() => underWay.delete(job.id));
  };

  const capture = async (job: CaptureJob): Promise<void> => {
    const { id, decision, trace, source, principal, session, token, rule } = job;
    const workload = workloadNamed(config, job.workload);
    if (job.workload !== undefined && !workload)
      return refuse(id, `this worker has no workload "${job.workload}"`, decision);
    const permitted = permittedActions(config, job.workload);
    const contain = job.contain.filter((action) => permitted.includes(action));
    const withheld = contain.length < job.contain.length ? 'not-permitted' : undefined;
    // A job's own word on its expiry can only shorten its life.
    const expires = Math.min(parseTime(job.expires), parseTime(job.created) + config.queue.jobTtl);
    await responder.respond({
      name: job.workload,
      workload,
      tier: workload ? job.tier : 'targeted',
      dryRun: job.dryRun,
      // However high its risk, a request never draws on the reserve: requests are what a flood is made of.
      severity: 'high',
      identity: principal ? shareOf(principal.iss, principal.sub) : shareOf(sourceNetwork(source)),
      cause: {
        cause: 'request',
        job: id,
        decision,
        trace,
        source,
        principal,
        session,
        token,
        rule,
        signalled: job.created,
        contain,
        withheld,
      },
      void: now() > expires ? 'expired' : undefined,
    });
  };

  return {
    handle: (job) => (job.kind === 'evidence' ? requests.take(job) : once(job)),
    reject: (name, reason) => refuse(name, reason),
  };
}
