import { z } from 'zod';
import { byteSize, duration, file, flag, listen, name, number, oneOrMore, section, text, user } from './values.js';

export const ACTIONS = ['kill'] as const;
export type Action = (typeof ACTIONS)[number];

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

export const workerSchema = z.strictObject({ listen: listen.optional(), budget: section(budget) });

const common = {
  class: name.optional(),
  window: duration('1ms', '10m').prefault('5s'),
  release: z.enum(RELEASE_RULES).default('capture-complete'),
  memory: z.enum(['auto', 'criu', 'core']).default('auto'),
  contain: z.union([z.tuple([]), oneOrMore(z.enum(ACTIONS))]).optional(),
  cooldown: duration('0s', '1d').prefault('60s'),
  trap: flag.default(false),
  suspicion: duration('0s', '1d').prefault('5m'),
  packets: byteSize('64KiB', '256MiB').optional(),
};

const container = text.regex(/^\w[\w+.-]*$/, 'this is not a container name or id. Give it as the runtime lists it.');

function exactlyOne(a: string, b: string): [(given: object) => boolean, { path: string[]; message: string }] {
  return [(given) => a in given !== b in given, { path: [a], message: `give either "${a}" or "${b}", and not both.` }];
}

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
    namespace: text.default('default'),
    pod: text.optional(),
    container: container.optional(),
    root: file.prefault('/run/containerd/runc/k8s.io'),
    ...common,
  })
  .refine((given) => given.pod !== undefined || given.container !== undefined, {
    path: ['pod'],
    message: 'this is missing. Give the pod\'s name, or a container\'s id as "container".',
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
export type WorkerConfig = z.output<typeof workerSchema>;
export type WorkloadConfig = z.output<typeof workloadSchema>;
export type WorkloadOf<Runtime> = Extract<WorkloadConfig, { runtime: Runtime }>;
