import { formatTime, now, parseTime, within } from '../../core/clock.js';
import { classOfWorkload } from '../../core/config/classes.js';
import { sha256 } from '../../core/ids.js';
import type { EvidenceJob } from '../../queue/job.js';
import type { Missing } from '../../recorder/entries/worker.js';
import type { Incident } from '../../recorder/incidents.js';
import { workloadNamed } from '../admission/permissions.js';
import type { Context } from '../context.js';
import { FLOWS, store } from './sealing.js';

/** The gateway sends a request's evidence within five seconds. Later evidence becomes an incident of its own. */
export const REQUEST_WAIT_MS = 8000;
const MIN_WAIT_MS = 1000;

/** Puts the gateway's sealed evidence in the vault: with the incident that its request caused, or as a targeted one. */
export class RequestEvidence {
  readonly #context: Context;
  readonly #waiting = new Set<() => void>();
  readonly #closing = new WeakSet<Incident>();
  #storing: Promise<unknown> = Promise.resolve();
  #stopped = false;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Rejects if the vault or the log fails, so that the job stays in the queue. */
  async take(job: EvidenceJob): Promise<void> {
    const { ledger } = this.#context;
    if (!ledger.hasHandled(job.id)) {
      const causedBy = (incident: Incident): boolean => incident.causes.some((cause) => cause.job === job.follows);
      const incident =
        job.follows && [...ledger.open.values()].find((each) => causedBy(each) && !this.#closing.has(each));
      const storing = incident ? this.#attach(job, incident) : this.#standAlone(job);
      if (incident) this.#storing = storing.catch(() => {});
      await storing;
      for (const check of this.#waiting) check();
    }
    if (!(await ledger.flush())) throw new Error('the log cannot be written');
  }

  /** Waits for the requests that caused an incident, and gives those that have not come. No more join it afterwards. */
  async awaitFor(incident: Incident): Promise<Missing[]> {
    const absent = (): Incident['causes'] =>
      incident.causes.filter(({ job }) => job && !incident.sealed.some(({ follows }) => follows === job));
    const latest = Math.max(...incident.causes.map(({ signalled }) => parseTime(signalled)));
    let check = (): void => {};
    const arrived = new Promise<void>((resolve) => {
      check = () => void ((this.#stopped || absent().length === 0) && resolve());
    });
    this.#waiting.add(check);
    check();
    await within(Math.min(REQUEST_WAIT_MS, Math.max(MIN_WAIT_MS, latest + REQUEST_WAIT_MS - now())), arrived);
    this.#waiting.delete(check);
    this.#closing.add(incident);
    await this.#storing;
    return absent().map(({ decision }) => ({
      part: `request ${decision}`,
      reason: "the gateway's evidence of it had not reached the vault",
    }));
  }

  /** No more jobs will come. */
  stop(): void {
    this.#stopped = true;
    for (const check of this.#waiting) check();
  }

  async #attach(job: EvidenceJob, incident: Incident): Promise<void> {
    const earlier = incident.sealed.filter((artifact) => artifact.job).length;
    const artifact = earlier === 0 ? 'requests.jsonl' : `requests-${earlier + 1}.jsonl`;
    const stored = await this.#context.vault.put(incident.id, artifact, [Buffer.from(job.sealed, 'base64')]);
    const { sha256, size, follows } = job;
    await this.#context.ledger.step(incident, {
      type: 'artifact.sealed',
      artifact,
      sha256,
      size,
      stored,
      class: job.class,
      job: job.id,
      follows,
    });
  }

  async #standAlone(job: EvidenceJob): Promise<void> {
    const { ledger, vault, config } = this.#context;
    const { decisions, size } = job;
    // The same job always gets the same id, so a retry leaves no stray master, and no job can choose another's.
    const id = `${job.id.slice(0, -12)}${sha256(job.id + job.sealed).slice(0, 12)}`;
    const artifact = 'requests.jsonl';
    const stored = await vault.put(id, artifact, [Buffer.from(job.sealed, 'base64')]);
    const link = { incident: id, decision: decisions[0] };
    const workload = job.workload !== undefined && workloadNamed(config, job.workload) ? job.workload : undefined;
    const flows = workload === undefined ? [] : this.#context.flows.takeNew(workload);
    const kept =
      flows.length > 0
        ? await store(this.#context, id, FLOWS, flows, { class: classOfWorkload(config, workload) })
        : undefined;
    const times = { signalled: job.created, received: formatTime(now()) };
    await Promise.all([
      ledger.record({
        type: 'incident.opened',
        ...link,
        ...times,
        cause: 'request',
        tier: 'targeted',
        workload,
        decisions,
        contain: [],
      }),
      ledger.record({
        type: 'artifact.sealed',
        ...link,
        artifact,
        sha256: job.sha256,
        size,
        stored,
        class: job.class,
        job: job.id,
      }),
      kept && ledger.record({ type: 'artifact.sealed', ...link, ...kept }),
      ledger.record({ type: 'incident.closed', ...link, status: 'complete', missing: [] }),
    ]);
  }
}
