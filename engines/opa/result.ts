import { z } from 'zod';
import { fieldName } from '../../core/config/document.js';
import type { Answer, HeaderList } from '../engine.js';

/** Headers that frame a message or name its host. A policy that set them could split or misdirect a request. */
const RESERVED =
  /^(connection|content-length|expect|host|keep-alive|te|trailer|transfer-encoding|upgrade|custos-decision)$/i;

const headerName = z
  .string()
  .regex(/^[\w!#$%&'*+.^`|~-]+$/)
  .refine((name) => !RESERVED.test(name));
const headerValue = z
  .string()
  .regex(/^[\t\x20-\x7e\x80-\u{10ffff}]*$/u)
  .transform((text) => Buffer.from(text).toString('latin1'));

function pairs(name: z.ZodType<string>, value: z.ZodType<string>): z.ZodType<HeaderList> {
  const map = z.record(name, z.union([value, z.array(value)]));
  return z
    .union([map, z.array(map)])
    .transform((given) =>
      [given]
        .flat()
        .flatMap((each) =>
          Object.entries(each).flatMap(([key, values]) => [values].flat().map((one) => [key, one] as const)),
        ),
    )
    .default([]);
}

const objectResult = z.object({
  allowed: z.boolean(),
  headers: pairs(headerName, headerValue),
  response_headers_to_add: pairs(headerName, headerValue),
  request_headers_to_remove: z.array(headerName).default([]),
  query_parameters_to_set: pairs(z.string(), z.string()),
  query_parameters_to_remove: z.array(z.string()).default([]),
  http_status: z.number().int().min(200).max(599).optional(),
  body: z.string().optional(),
  tier: z.enum(['routine', 'targeted', 'full']).optional(),
  risk: z.number().int().min(0).max(100).optional(),
  rule: z.string().optional(),
});

/** Reads a rule's value as opa-envoy does: a boolean, or an object with `allowed`. An undefined rule denies. */
export function toAnswer(result: unknown): Answer {
  if (typeof result === 'boolean') return { allow: result };
  if (result === undefined) return { allow: false, rules: ['undefined'] };
  const parsed = objectResult.safeParse(result);
  if (!parsed.success) {
    const path = parsed.error.issues[0]?.path.slice(0, 1) ?? [];
    const problem =
      path.length > 0 ? `has a missing or unusable "${fieldName(path)}"` : 'is neither a boolean nor an object';
    return { allow: false, error: `the policy's result ${problem}` };
  }
  const { data } = parsed;
  const lower = (list: HeaderList): HeaderList => list.map(([name, value]) => [name.toLowerCase(), value]);
  return {
    allow: data.allowed,
    rules: data.rule === undefined ? undefined : [data.rule],
    tier: data.tier,
    risk: data.risk,
    edits: {
      headers: lower(data.headers),
      removeHeaders: data.request_headers_to_remove.map((name) => name.toLowerCase()),
      responseHeaders: lower(data.response_headers_to_add),
      setQuery: data.query_parameters_to_set,
      removeQuery: data.query_parameters_to_remove,
      status: data.http_status,
      body: data.body,
    },
  };
}
