import { z } from 'zod';
import { actions } from './actions.js';
import { callerKeys, namesCallers } from './callers.js';
import { duration, exactlyOne, file, flag, name, number, oneOrMore, parsed, risk, user } from './values.js';

export const SEVERITIES = ['info', 'low', 'medium', 'high', 'critical'] as const;
export const MAX_AGREEING = 20;

/** Also a number, as a Suricata signature's id is. */
const pattern = parsed('Write a name, in which "*" stands for any text.', (given) =>
  given.length > 0 && given.length <= 1024 ? given : undefined,
);

const condition = z.strictObject({
  severity: z.enum(SEVERITIES).optional(),
  risk: risk.optional(),
  rule: oneOrMore(pattern).optional(),
  category: oneOrMore(pattern).optional(),
  workload: oneOrMore(name).optional(),
  end: z.enum(['source', 'destination']).optional(),
  killed: flag.optional(),
  agree: z
    .strictObject({ signals: number(z.number().int().min(2).max(MAX_AGREEING)), within: duration('1ms', '1d') })
    .optional(),
});

const rule = z
  .strictObject({
    name: name.optional(),
    when: condition.prefault({}),
    tier: z.enum(['routine', 'targeted', 'full']),
    contain: actions.default([]),
    dryRun: flag.default(false),
  })
  .refine(({ tier, contain }) => tier !== 'routine' || contain.length === 0, {
    path: ['tier'],
    message: 'a routine rule opens no incident, so it cannot contain. Use "targeted" or "full".',
  });

const common = {
  rules: z.array(rule).max(100).default([]),
  merge: duration('0s', '1h').prefault('10s'),
  rate: number(z.number().min(1).max(100_000)).default(1000),
};

const stream = z
  .strictObject({ file: file.optional(), socket: file.optional(), user: user.optional(), ...common })
  .refine(...exactlyOne('file', 'socket'))
  .refine((given) => given.user === undefined || given.socket !== undefined, {
    path: ['user'],
    message: 'this is the owner of the socket, and there is none. Remove it.',
  });

export const signalsSchema = z.strictObject({
  falco: z
    .strictObject({ ...callerKeys, ...common })
    .refine(...namesCallers)
    .optional(),
  suricata: stream.optional(),
  tetragon: stream.optional(),
  generic: z
    .strictObject({ ...callerKeys, riskFor: duration('1s', '7d').prefault('15m'), ...common })
    .refine(...namesCallers)
    .optional(),
});

export type SignalsConfig = z.output<typeof signalsSchema>;
export type Detector = keyof SignalsConfig;
export type SourceConfig = NonNullable<SignalsConfig[Detector]>;
export type StreamConfig = z.output<typeof stream>;
export type SignalRuleConfig = z.output<typeof rule>;

/** The sources that are configured, by name. */
export function sourcesOf(signals: SignalsConfig): [Detector, SourceConfig][] {
  return Object.entries(signals).filter(([, source]) => source) as [Detector, SourceConfig][];
}
