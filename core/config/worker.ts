import { z } from 'zod';
import { actions } from './actions.js';
import { callerKeys, namesCallers } from './callers.js';
import { kubernetesSchema } from './kubernetes.js';
import {
  byteSize,
  duration,
  exactlyOne,
  file,
  flag,
  httpUrl,
  listen,
  name,
  number,
  section,
  text,
  user,
} from './values.js';

export const RELEASE_RULES = ['capture-complete', 'durable-commit', 'containment-priority', 'kill-first'] as const;
export type ReleaseRule = (typeof RELEASE_RULES)[number];

const budget = z.strictObject({
  rate: number(z.number().min(0).max(1000)).default(0.05),
  burst: number(z.number().int().min(0).max(1000)).default(4),
  identities: number(z.number().int().min(0).max(100_000)).default(10),
  identityBurst: number(z.number().int().min(1).max(1000)).optional(),
  reserve: number(z.number().min(0).max(1)).default(0.25),
  bytesPerDay: byteSize('1KiB', '1024TiB').prefault('100GiB'),
  minFree: byteSize('0', '1024TiB').prefault('256MiB'),
});

const webhook = z.strictObject({ url: httpUrl, secretFile: file, tokenFile: file.optional(), ca: file.optional() });

export const workerSchema = z.strictObject({
  listen: listen.optional(),
  tls: z.strictObject({ cert: file, key: file, clientCa: file.optional() }).optional(),
  budget: section(budget),
  dryRun: flag.default(false),
  revokeFor: duration('1s', '30d').prefault('1d'),
  webhook: webhook.optional(),
  holds: z
    .strictObject({ ...callerKeys, contain: actions.default([]) })
    .refine(...namesCallers)
    .optional(),
  kubernetes: kubernetesSchema.optional(),
});

const common = {
  class: name.optional(),
  window: duration('1ms', '10m').prefault('5s'),
  release: z.enum(RELEASE_RULES).default('capture-complete'),
  memory: z.enum(['auto', 'criu', 'core']).default('auto'),
  contain: z.union([z.tuple([]), actions]).optional(),
  dryRun: flag.default(false),
  cooldown: duration('0s', '1d').prefault('60s'),
  trap: flag.default(false),
  suspicion: duration('0s', '1d').prefault('5m'),
  packets: byteSize('64KiB', '256MiB').optional(),
};

const container = text.regex(/^\w[\w+.-]*$/, 'this is not a container name or id. Give it as the runtime lists it.');

const docker = z
  .strictObject({
    runtime: z.literal('docker'),
    container: container.optional(),
    label: text.optional(),
    socket: file.optional(),
    root: file.optional(),
    ...common,
  })
  .refine(...exactlyOne('container', 'label'));

const containerd = z
  .strictObject({
    runtime: z.literal('containerd'),
    namespace: text.optional(),
    pod: text.optional(),
    container: container.optional(),
    root: file.prefault('/run/containerd/runc/k8s.io'),
    ...common,
  })
  .refine((given) => Boolean(given.pod ?? given.container ?? given.namespace), {
    path: ['pod'],
    message:
      'this is missing. Give the pod\'s name, a "namespace" for all its pods, or a container\'s id as "container".',
  });

const runc = z.strictObject({ runtime: z.literal('runc'), container, root: file.prefault('/run/runc'), ...common });

const hostProcess = z
  .strictObject({
    runtime: z.literal('process'),
    pidFile: file.optional(),
    cgroup: file.optional(),
    user: user.optional(),
    ...common,
  })
  .refine(...exactlyOne('pidFile', 'cgroup'));

export const workloadSchema = z.discriminatedUnion('runtime', [docker, containerd, runc, hostProcess]);

export type BudgetConfig = z.output<typeof budget>;
export type WebhookConfig = z.output<typeof webhook>;
export type WorkerConfig = z.output<typeof workerSchema>;
export type WorkloadConfig = z.output<typeof workloadSchema>;
export type WorkloadOf<Runtime> = Extract<WorkloadConfig, { runtime: Runtime }>;
