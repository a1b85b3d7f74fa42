import { z } from 'zod';
import { fieldName } from '../core/config/document.js';
import { name } from '../core/config/values.js';
import { ID_PATTERN } from '../core/ids.js';

export const MAX_JOB_BYTES = 8 * 1024 * 1024;
export const MAX_DECISIONS_PER_JOB = 500;

const text = z
  .string()
  .max(1024)
  .refine((given) => given.isWellFormed());
const id = z.string().regex(ID_PATTERN);
const hash = z.string().regex(/^[0-9a-f]{64}$/);
const time = z.iso.datetime();
const decision = z.string().regex(/^[\w.-]{1,90}$/);

/**
 * The worker is root and the gateway faces the network, so a job holds a workload's name and its
 * context, and nothing that the worker would use as a path, a pid or a command.
 */
export const jobSchema = z.discriminatedUnion('kind', [
  z.object({
    v: z.literal(1),
    kind: z.literal('capture'),
    id,
    created: time,
    expires: time,
    workload: name.optional(),
    tier: z.enum(['targeted', 'full']),
    contain: z.array(name).max(16),
    decision,
    trace: z.string().regex(/^[0-9a-f]{32}$/),
    source: text,
    principal: z.object({ iss: text, sub: text }).optional(),
    session: text.optional(),
    token: hash.optional(),
    dryRun: z.boolean().optional(),
    rule: text.optional(),
  }),
  z.object({
    v: z.literal(1),
    kind: z.literal('evidence'),
    id,
    created: time,
    workload: name.optional(),
    /** The data class whose key it is sealed to. */
    class: name.optional(),
    /** The capture job whose request this is. */
    follows: id.optional(),
    decisions: z.array(decision).min(1).max(MAX_DECISIONS_PER_JOB),
    /** Of the plain bytes, which the worker never sees. */
    sha256: hash,
    size: z.number().int().min(0),
    /** gzip, then age, then base64. */
    sealed: z.string().min(1),
  }),
]);

export type Job = z.output<typeof jobSchema>;
export type CaptureJob = Extract<Job, { kind: 'capture' }>;
export type EvidenceJob = Extract<Job, { kind: 'evidence' }>;

/** A job, or why these bytes are none. */
export function parseJob(content: Buffer): Job | string {
  let value: unknown;
  try {
    value = JSON.parse(content.toString());
  } catch {
    return 'it is not JSON';
  }
  const { data, error } = jobSchema.safeParse(value);
  return data ?? `its field "${fieldName(error.issues[0]?.path ?? [])}" is missing or wrong`;
}

export interface JobSender {
  /** Resolves once the job is durable. It rejects at once if the queue is full. */
  send(job: Job): Promise<void>;
}

/** Delivery is at least once: a job comes again until its handler resolves. */
export interface JobHandler {
  handle(job: Job): Promise<void>;
  /** For something in the queue that is no job. It is removed afterwards. */
  reject(name: string, reason: string): Promise<void>;
}

export interface JobReceiver {
  /** Resolves once the capture jobs that are already queued have been handled. */
  catchUp(): Promise<void>;
  /** Stops delivering, and waits for handlers that are under way. */
  close(): Promise<void>;
}

export function allOf(receivers: readonly JobReceiver[]): JobReceiver {
  return {
    catchUp: async () => void (await Promise.all(receivers.map((each) => each.catchUp()))),
    close: async () => void (await Promise.all(receivers.map((each) => each.close()))),
  };
}

/** Thrown by a handler for a job that must wait, while those after it need not. */
export class Postponed extends Error {}
