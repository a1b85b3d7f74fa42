import { EventEmitter, once } from 'node:events';
import { JetStreamApiError, type JsMsg } from '@nats-io/jetstream';
import { headers } from '@nats-io/transport-node';
import { LRUCache } from 'lru-cache';
import { within } from '../../core/clock.js';
import { takingTurns } from '../../core/turns.js';
import { type Job, type JobHandler, type JobReceiver, MAX_JOB_BYTES, parseJob } from '../job.js';
import { type LaneName, laneOf } from '../spool-files.js';
import { MAX_SPOOLED_JOBS } from '../spool-sender.js';
import { type Link, RETRY_MS } from './link.js';
import { type JobQueue, tokenOf } from './names.js';
import { readQueue } from './streams.js';

/** Well within a server's default `max_payload`. A larger job travels in parts. */
export const PART_BYTES = 512 * 1024;
const PART = 'Custos-Part';
const MAX_PARTS = MAX_JOB_BYTES / PART_BYTES;
const MAX_GATHERED_PARTS = 128;
/** A sender that failed halfway sends all the parts again. */
const GATHER_MS = 10 * 60_000;
const CAPTURES_AT_ONCE = 64;
const CATCH_UP_MS = 1000;
/** A capture job is sent before its request, but through another queue. */
const CAPTURE_WAIT_MS = 1000;
const STORE_REFUSED = 10077;

/** A queue for each of the spool's lanes, so that no capture ever waits behind evidence, or finds its room taken. */
const QUEUES: Record<LaneName, JobQueue> = { capture: 'jobs', trigger: 'requests', evidence: 'evidence' };
const queueOf = (job: Job): JobQueue => QUEUES[laneOf(job)];

/** Whether JetStream has refused a job for want of room, and may take another worker's. */
export const isRefusedAsFull = (error: unknown): boolean =>
  error instanceof JetStreamApiError && error.code === STORE_REFUSED;

/** Resolves once JetStream has the job. */
export async function publishJob(link: Link, worker: string, job: Job): Promise<void> {
  const content = Buffer.from(JSON.stringify(job));
  const count = Math.ceil(content.length / PART_BYTES);
  for (let index = 0; index < count; index++) {
    const marks = headers();
    if (count > 1) marks.set(PART, `${job.id} ${index} ${count}`);
    const part = content.subarray(index * PART_BYTES, (index + 1) * PART_BYTES);
    await link
      .require()
      .js.publish(link.names.jobs(queueOf(job), worker), part, { msgID: `${job.id} ${index}`, headers: marks });
  }
}

/** Holds the parts of large jobs. None is acknowledged before its whole job has been handled. */
class Gathering {
  readonly #jobs = new Map<string, { since: number; parts: Map<number, JsMsg> }>();

  /** Gives a job's messages once all are there. */
  add(message: JsMsg): JsMsg[] | undefined {
    const [, id, index, count] = /^(\S{1,64}) (\d\d?) (\d\d?)$/.exec(message.headers?.get(PART) ?? '') ?? [];
    if (id === undefined || Number(index) >= Number(count) || Number(count) > MAX_PARTS) return [message];
    const held = [...this.#jobs.values()].reduce((sum, { parts }) => sum + parts.size, 0);
    if (!this.#jobs.has(id) && held >= MAX_GATHERED_PARTS) return undefined;
    const job = this.#jobs.get(id) ?? { since: performance.now(), parts: new Map<number, JsMsg>() };
    this.#jobs.set(id, job);
    const earlier = job.parts.get(Number(index));
    if (earlier && earlier.seq !== message.seq) earlier.ack();
    job.parts.set(Number(index), message);
    if (job.parts.size < Number(count) && performance.now() - job.since < GATHER_MS) return undefined;
    this.#jobs.delete(id);
    return [...job.parts].sort(([a], [b]) => a - b).map(([, part]) => part);
  }
}

/** The recent capture jobs, for the requests that follow them. */
class Captures {
  readonly #recent = new LRUCache<string, Promise<unknown>>({ max: MAX_SPOOLED_JOBS });
  readonly #underWay = new Set<Promise<unknown>>();
  readonly #arrivals = new EventEmitter().setMaxListeners(0);

  begin(id: string, handling: Promise<void>): Promise<void> {
    const ended: Promise<unknown> = handling.catch(() => {}).then(() => this.#underWay.delete(ended));
    this.#underWay.add(ended);
    this.#recent.set(id, ended);
    this.#arrivals.emit(id);
    return handling;
  }

  async handled(id: string): Promise<void> {
    if (!this.#recent.has(id))
      await once(this.#arrivals, id, { signal: AbortSignal.timeout(CAPTURE_WAIT_MS) }).catch(() => {});
    await this.#recent.get(id);
  }

  allHandled(): Promise<unknown> {
    return Promise.all(this.#underWay);
  }
}

/** Delivers the jobs that are addressed to a worker, and acknowledges each once its handler has resolved. */
export function receiveFromNats(link: Link, worker: string, handler: JobHandler, maxBytes: number): JobReceiver {
  const captures = new Captures();
  const read = (kind: JobQueue, atOnce: number): (() => Promise<void>) => {
    const [gathering, inTurn] = [new Gathering(), takingTurns()];
    const handle = async (job: Job): Promise<void> => {
      if (job.kind === 'capture') return captures.begin(job.id, handler.handle(job));
      if (job.follows) await captures.handled(job.follows);
      return inTurn(() => handler.handle(job));
    };
    const take = async (message: JsMsg): Promise<void> => {
      const parts = gathering.add(message);
      if (!parts) return;
      const job = parseJob(Buffer.concat(parts.map(({ data }) => data)));
      const name = `${link.names.stream(kind)} ${message.seq}`;
      try {
        if (typeof job === 'string') await handler.reject(name, job);
        else await (queueOf(job) === kind ? handle(job) : handler.reject(name, 'it is in the wrong queue'));
      } catch (error) {
        for (const part of parts) part.nak(RETRY_MS);
        throw error;
      }
      for (const part of parts) part.ack();
    };
    return readQueue(link, {
      kind,
      consumer: tokenOf(worker),
      subject: link.names.jobs(kind, worker),
      maxBytes,
      atOnce,
      take,
    });
  };
  const stops = [read('jobs', CAPTURES_AT_ONCE), read('requests', 16), read('evidence', 4)];
  return {
    catchUp: async () => void (await within(CATCH_UP_MS, captures.allHandled())),
    close: async () => void (await Promise.all(stops.map((stop) => stop()))),
  };
}
