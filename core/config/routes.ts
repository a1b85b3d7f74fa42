import { z } from 'zod';
import { actions, needsWorkload } from './actions.js';
import {
  byteSize,
  duration,
  file,
  flag,
  httpUrl,
  name,
  number,
  oneOrMore,
  parsed,
  risk,
  section,
  text,
} from './values.js';

export const MAX_ROUTES = 10_000;
export const MAX_BURST_DENIALS = 1000;

/** Patterns are matched against decoded paths, so an escape in one is decoded too. Browsers send accents composed. */
const pathPattern = parsed('Write a path that starts with "/". "*" stands for any text, as in /api/*.', (given) => {
  if (!/^\/[^?#]*$/.test(given) || given.length > 1024) return undefined;
  try {
    return decodeURIComponent(given.normalize().replace(/%2f/gi, '%252F'));
  } catch {
    return given;
  }
});

const hostPattern = parsed(
  'Write a host name without a scheme or port, as in shop.example or "*.shop.example".',
  (given) => (/^([\w*.-]+|\[[\da-f:.]+\])$/i.test(given) ? given.toLowerCase().replace(/\.$/, '') : undefined),
);

const method = z
  .string()
  .regex(/^[A-Za-z][\w-]*$/, 'this is not a method. Write it as in GET.')
  .toUpperCase();

const statusRange = parsed(
  'Write a status such as 500, or a class such as 5xx.',
  (given): [number, number] | undefined =>
    /^[1-5](\d\d|xx)$/.test(given) ? [Number(given.replace('xx', '00')), Number(given.replace('xx', '99'))] : undefined,
);

const condition = z.strictObject({
  verdict: z.enum(['allow', 'deny']).optional(),
  status: oneOrMore(statusRange).optional(),
  method: oneOrMore(method).optional(),
  path: oneOrMore(pathPattern).optional(),
  principal: oneOrMore(text).optional(),
  role: oneOrMore(text).optional(),
  risk: risk.optional(),
  authFailed: flag.optional(),
  burst: z
    .strictObject({
      denials: number(z.number().int().min(2).max(MAX_BURST_DENIALS)),
      within: duration('1ms', '1d'),
      by: z.enum(['identity', 'source']).default('identity'),
    })
    .optional(),
});

const captureRule = z
  .strictObject({
    name: name.optional(),
    when: condition.prefault({}),
    tier: z.enum(['routine', 'targeted', 'full']),
    contain: actions.default([]),
    dryRun: flag.default(false),
    anonymous: flag.default(false),
    mirror: duration('1ms', '1d').optional(),
  })
  .refine((rule) => rule.tier !== 'routine' || (rule.contain.length === 0 && rule.mirror === undefined), {
    path: ['tier'],
    message: 'a routine rule captures nothing, so it cannot contain or mirror. Use "targeted" or "full".',
  });

const upstream = z
  .union([
    z.strictObject({
      url: httpUrl,
      ca: file.optional(),
      cert: file.optional(),
      key: file.optional(),
      serverName: text.optional(),
    }),
    httpUrl,
  ])
  .transform((given) => (given instanceof URL ? { url: given } : given) as Upstream)
  .superRefine(({ url, ca, cert, key, serverName }, context) => {
    const refuse = (message: string): void => context.addIssue({ code: 'custom', message });
    if (url.pathname !== '/' || url.search)
      refuse('an upstream has no path or query. Move the path to the route\'s "rewrite".');
    if (!cert !== !key) refuse('"cert" and "key" go together. Give both.');
    if (url.protocol === 'http:' && (ca || cert || serverName))
      refuse('TLS settings need an https URL. Change the scheme.');
  });

export interface Upstream {
  readonly url: URL;
  readonly ca?: string | undefined;
  readonly cert?: string | undefined;
  readonly key?: string | undefined;
  readonly serverName?: string | undefined;
}

export const routeSchema = z
  .strictObject({
    path: pathPattern,
    host: oneOrMore(hostPattern).optional(),
    method: oneOrMore(method).optional(),
    upstream: upstream.optional(),
    rewrite: text.regex(/^\/[\w.~/%:@+,=-]*$/, 'this is not a path prefix. Write it as in /v2/.').optional(),
    preserveHost: flag.default(true),
    auth: z.enum(['required', 'optional', 'none']).default('required'),
    mode: z.enum(['enforce', 'observe']).default('enforce'),
    websocket: flag.default(false),
    encodedSlashes: flag.default(false),
    timeout: duration('1ms', '1d').prefault('60s'),
    workload: name.optional(),
    class: name.optional(),
    capture: z.array(captureRule).max(100).default([]),
    evidence: section(z.strictObject({ bodies: byteSize('0', '1MiB').prefault(0), tlsSecrets: flag.default(false) })),
  })
  .superRefine((route, context) => {
    const index = route.capture.findIndex((rule) => rule.tier === 'full' || rule.contain.some(needsWorkload));
    if (index >= 0 && route.workload === undefined) {
      const message = 'a full capture or containment needs a workload. Add "workload: NAME" to the route.';
      context.addIssue({ code: 'custom', path: ['capture', index], message });
    }
    if (route.rewrite !== undefined && !/^[^*]*(\/\*)?$/.test(route.path)) {
      const message = 'this needs a path whose only "*" is a last "/*". Change the path.';
      context.addIssue({ code: 'custom', path: ['rewrite'], message });
    }
  });

export type RouteConfig = z.output<typeof routeSchema>;
export type CaptureRuleConfig = z.output<typeof captureRule>;
