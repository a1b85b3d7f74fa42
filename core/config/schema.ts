import { z } from 'zod';
import { suggest } from '../suggest.js';
import { checkClasses } from './classes.js';
import { classesSchema, consoleSchema, retentionSchema, signingSchema, witnessesSchema } from './custody.js';
import { gatewaySchema } from './gateway.js';
import { identitySchema } from './identity.js';
import { natsSchema } from './nats.js';
import { policySchema } from './policy.js';
import { checkResponse } from './response-checks.js';
import { MAX_ROUTES, routeSchema } from './routes.js';
import { signalsSchema } from './signals.js';
import { byteSize, duration, file, name, section, text } from './values.js';
import { vaultSchema } from './vault.js';
import { workerSchema, workloadSchema } from './worker.js';

/** A process's section switches it on by being there, even when it is empty. */
function processSection<T extends z.ZodObject>(schema: T): z.ZodType<z.output<T> | undefined> {
  return z.preprocess((value) => (value === null ? {} : value), schema.optional()).optional() as z.ZodType<
    z.output<T> | undefined
  >;
}

export const placesSchema = z.object({ dataDir: file.prefault('data'), keysDir: file.prefault('keys') });

const shape = z.strictObject({
  $schema: text.optional(),
  ...placesSchema.shape,
  replica: name.optional(),
  logLevel: z.enum(['debug', 'info', 'warn', 'error', 'silent']).default('info'),
  log: section(z.strictObject({ segmentSize: byteSize('4KiB', '1GiB').prefault('64MiB') })),
  queue: section(
    z.strictObject({
      jobTtl: duration('1ms', '1d').prefault('5m'),
      maxBytes: byteSize('1MiB', '1TiB').prefault('256MiB'),
      nats: natsSchema.optional(),
    }),
  ),
  console: processSection(consoleSchema),
  retention: section(retentionSchema),
  vault: section(vaultSchema),
  classes: classesSchema,
  signing: signingSchema.optional(),
  witnesses: witnessesSchema,
  gateway: processSection(gatewaySchema),
  identity: section(identitySchema),
  policy: policySchema.optional(),
  routes: z.array(routeSchema).max(MAX_ROUTES).default([]),
  worker: processSection(workerSchema),
  workloads: z.preprocess((value) => value ?? {}, z.record(name, workloadSchema)).prefault({}),
  signals: section(signalsSchema),
});

/** What the commands of custody read. They need none of a service's secrets. */
export const custodySchema = shape.pick({ dataDir: true, keysDir: true, log: true, console: true, classes: true });

export type Shape = z.output<typeof shape>;
export type Refuse = (path: PropertyKey[], message: string) => void;

export const configSchema = shape.superRefine(
  (config, context) => {
    const refuse: Refuse = (path, message) => context.addIssue({ code: 'custom', path, message });
    checkClasses(config, refuse);
    checkSections(config, refuse);
    checkWorkloads(config, refuse);
    checkResponse(config, refuse);
  },
  { when: ({ issues }) => issues.length === 0 },
);

/** For a part of a file, whose fields cannot be checked against those that were left out. */
export const excerptSchema = shape.superRefine(
  (config, context) => checkClasses(config, (path, message) => context.addIssue({ code: 'custom', path, message })),
  { when: ({ issues }) => issues.length === 0 },
);

function checkSections({ gateway, worker, console, policy, routes }: Shape, refuse: Refuse): void {
  if (!gateway && !worker && !console && !policy)
    refuse([], 'there is nothing to run. Add a "gateway" or a "worker" section, or use "custos init".');
  if (gateway && !policy)
    refuse(['policy'], 'this is missing. Add it, as in "policy: { engine: cedar, path: policy.cedar }".');
  if ((gateway || !worker) && policy && routes.length === 0) {
    refuse(['routes'], 'a gateway needs a route. Add one, as in "- { path: /*, upstream: http://127.0.0.1:3000 }".');
  }
}

/** A gateway's own file need not describe workloads: the worker that knows them may have another. */
function checkWorkloads({ worker, workloads, routes }: Shape, refuse: Refuse): void {
  if (!worker && Object.keys(workloads).length === 0) return;
  for (const [index, route] of routes.entries()) {
    if (route.workload === undefined) continue;
    const workload = Object.hasOwn(workloads, route.workload) ? workloads[route.workload] : undefined;
    if (!workload) {
      refuse(
        ['routes', index, 'workload'],
        `"${route.workload}" is not under "workloads". ${suggest(route.workload, Object.keys(workloads))}`,
      );
      continue;
    }
    const permitted: readonly string[] | undefined = workload.contain;
    for (const [ruleIndex, rule] of route.capture.entries()) {
      const action = rule.contain.find((asked) => permitted && !permitted.includes(asked));
      if (!action) continue;
      refuse(
        ['routes', index, 'capture', ruleIndex, 'contain'],
        `the workload does not permit "${action}". Add it to workloads.${route.workload}.contain.`,
      );
    }
  }
}
