import { dirname, join } from 'node:path';
import { z } from 'zod';
import { duration, file, httpUrl, text } from './values.js';

export const ENGINES = ['cedar', 'opa', 'casbin'] as const;
export type EngineName = (typeof ENGINES)[number];

/** What may be passed to a Casbin model's request definition. */
export const CASBIN_FIELDS = [
  'sub',
  'path',
  'method',
  'host',
  'ip',
  'risk',
  'device',
  'iss',
  'claims',
  'resource',
] as const;
export type CasbinField = (typeof CASBIN_FIELDS)[number];

const cedar = z.strictObject({
  engine: z.literal('cedar').default('cedar'),
  path: file,
  schema: file.optional(),
  entities: file.optional(),
});

const opa = z
  .strictObject({
    engine: z.literal('opa'),
    path: file.optional(),
    data: file.optional(),
    entrypoint: text
      .regex(/^\/?\w[\w-]*([./]\w[\w-]*)*$/, 'this is not a rule path. Write it as in envoy/authz/allow.')
      .transform((given) => given.replace(/^\/|^data\./, '').replaceAll('.', '/'))
      .optional(),
    url: httpUrl.optional(),
    token: z.string().min(1).max(8192).optional(),
    ca: file.optional(),
    timeout: duration('1ms', '1m').optional(),
  })
  .superRefine((policy, context) => {
    const refuse = (key: string, message: string): void => context.addIssue({ code: 'custom', path: [key], message });
    if (!policy.path && !policy.url)
      refuse('path', 'this is missing. Give a .rego file, a .wasm file or a bundle, or else a url.');
    const foreign = policy.url ? (['path', 'data'] as const) : (['token', 'ca', 'timeout'] as const);
    for (const key of foreign) {
      if (policy[key] !== undefined)
        refuse(key, `this has no use ${policy.url ? 'with' : 'without'} "url". Remove it.`);
    }
  });

const casbin = z
  .strictObject({
    engine: z.literal('casbin'),
    model: file.optional(),
    path: file,
    request: z.array(z.enum(CASBIN_FIELDS)).min(1).max(16).default(['sub', 'path', 'method']),
  })
  .transform((policy) => ({ ...policy, model: policy.model ?? join(dirname(policy.path), 'model.conf') }));

export const policySchema = z.discriminatedUnion('engine', [cedar, opa, casbin]);

export type PolicyConfig = z.output<typeof policySchema>;
export type CedarConfig = z.output<typeof cedar>;
export type OpaConfig = z.output<typeof opa>;
export type CasbinConfig = z.output<typeof casbin>;
