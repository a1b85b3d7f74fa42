import { isIP } from 'node:net';
import { z } from 'zod';
import { fieldName } from '../../core/config/document.js';
import { MAX_NAME_LENGTH } from '../../core/tokens/identity.js';
import { type Evaluation, isPathResource } from '../../engines/engine.js';
import type { Incoming } from '../request/incoming.js';
import { MAX_PATH_LENGTH } from '../request/target.js';

export const MAX_EVALUATIONS = 100;
export const MAX_JSON_DEPTH = 16;

const text = (max: number): z.ZodString =>
  z
    .string()
    .min(1)
    .max(max)
    .refine((given) => given.isWellFormed());
const properties = z
  .record(z.string(), z.unknown())
  .nullish()
  .transform((given) => given ?? undefined);

const evaluationSchema = z.object({
  subject: z.object({ type: text(256), id: text(MAX_NAME_LENGTH), properties }),
  action: z.object({ name: text(256), properties }),
  // Callers written for the early drafts put a resource's properties beside its id.
  resource: z
    .looseObject({ type: text(256), id: text(MAX_PATH_LENGTH / 4), properties })
    .transform(({ type, id, properties: given, ...beside }) => ({
      type,
      id,
      properties: given ?? (Object.keys(beside).length > 0 ? beside : undefined),
    })),
  context: properties,
});

export const batchSchema = z.looseObject({
  evaluations: z.array(z.record(z.string(), z.unknown())).max(MAX_EVALUATIONS).default([]),
  options: z
    .object({
      evaluations_semantic: z
        .enum(['execute_all', 'deny_on_first_deny', 'permit_on_first_permit'])
        .default('execute_all'),
    })
    .prefault({}),
});

export function describeIssue({ issues: [issue] }: z.ZodError): string {
  return `${fieldName(issue?.path ?? [])}: ${issue?.message}`;
}

function tooDeep(value: unknown, depth = 0): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return depth >= MAX_JSON_DEPTH || Object.values(value).some((item) => tooDeep(item, depth + 1));
}

/** An evaluation, or what is wrong with it. */
export function parseEvaluation(body: unknown): Evaluation | string {
  if (tooDeep(body)) return `the request is nested more than ${MAX_JSON_DEPTH} deep`;
  const parsed = evaluationSchema.safeParse(body);
  return parsed.success ? parsed.data : describeIssue(parsed.error);
}

/** The caller has proved who it is, so its word is taken for the subject's address and the host. */
export function toIncoming(evaluation: Evaluation, caller: string, peer: string, traceparent: unknown): Incoming {
  const { subject, action, resource, context } = evaluation;
  const told = [context?.ip, subject.properties?.ip_address].find(
    (ip) => typeof ip === 'string' && ip.length < 64 && isIP(ip),
  );
  const headers: Incoming['headers'] = {};
  if (typeof context?.host === 'string') headers.host = context.host;
  if (typeof traceparent === 'string') headers.traceparent = traceparent;
  return {
    method: action.name,
    target: isPathResource(resource) ? resource.id.replace(/[^\x21-\x7e]+/g, encodeURIComponent) : resource.id,
    headers,
    scheme: '',
    protocol: '',
    source: (told as string | undefined) ?? peer,
    via: `authzen:${caller}`,
    evaluation: { ...evaluation, caller },
  };
}
