import { z } from 'zod';
import { fieldName } from '../../core/config/document.js';
import { toProblems, wordIssue } from '../../core/config/problems.js';
import { clip } from '../../core/text.js';
import { bareName } from '../runtimes/target.js';
import type { Aim } from '../signals/signal.js';

export function words(max: number): z.ZodString {
  return z
    .string()
    .min(1)
    .max(max)
    .refine((text) => text.isWellFormed(), 'this is not valid Unicode.');
}

/** How a caller names what it means. */
export const targetKeys = {
  workload: words(63).optional().describe("Its name in the worker's configuration."),
  container: words(256)
    .optional()
    .describe('A name, an id, or at least 12 digits of one. It picks one instance of a workload or a pod.'),
  pod: z.strictObject({ namespace: words(253), name: words(253), uid: words(64).optional() }).optional(),
};

export function aimAt({ workload, container: given, pod }: z.output<z.ZodObject<typeof targetKeys>>): Aim {
  const container = given && bareName(given);
  if (pod) return { kind: 'pod', pod, container, workload };
  if (workload !== undefined) return { kind: 'workload', name: workload, container };
  return container === undefined ? { kind: 'none' } : { kind: 'container', id: container };
}

/** The body, or what is wrong with its first bad field. */
export function problemIn<T>(schema: z.ZodType<T>, json: unknown): { body: T } | { problem: string } {
  if (typeof json !== 'object' || json === null || Array.isArray(json))
    return { problem: 'the body must be one JSON object.' };
  const parsed = schema.safeParse(json, { error: wordIssue });
  if (parsed.success) return { body: parsed.data };
  const [{ path = [], message = '' } = {}] = toProblems(parsed.error.issues);
  const inJsonTerms = message.replace(/a mapping of .* lines/, 'an object').replace(/, with "- " before each item/, '');
  return { problem: clip(`${fieldName(path)}: ${inJsonTerms}`, 500) };
}
