import { z } from 'zod';
import { forwardSchema } from './forward.js';
import { issuersSchema } from './identity.js';
import { duration, file, httpUrl, listen, name, number, oneOrMore, section, text, user } from './values.js';

export const DEFAULT_CLASS = 'default';
export const MAX_CLASSES = 100;
export const MAX_SIGNERS = 32;

const signIn = z.strictObject({
  issuer: text.optional(),
  clientId: text,
  clientSecretFile: file.optional(),
  scope: text.default('openid profile'),
});

export const consoleSchema = z.strictObject({
  listen: listen.optional(),
  user: user.optional(),
  tls: z.strictObject({ cert: file, key: file }).optional(),
  issuers: issuersSchema,
  policy: file.optional(),
  maxGrant: duration('1s', '30d').prefault('24h'),
  interval: duration('50ms', '1h').prefault('5s'),
  silence: duration('1s', '30d').prefault('15m'),
  signIn: signIn.optional(),
  forward: forwardSchema.optional(),
});

const kept = duration('1s', '36500d');

export const retentionSchema = z.strictObject({
  routine: kept.prefault('365d'),
  targeted: kept.prefault('90d'),
  full: kept.prefault('30d'),
});

const dataClass = z.strictObject({
  roles: oneOrMore(text).optional(),
  mask: oneOrMore(text.regex(/[A-Za-z0-9]/, 'this is not a name. Write it as in patient_id.')).default([]),
  retention: section(z.strictObject({ targeted: kept.optional(), full: kept.optional() })),
});

export const classesSchema = z
  .preprocess((value) => value ?? {}, z.record(name, section(dataClass)))
  .refine((given) => Object.keys(given).length <= MAX_CLASSES, `there are more than ${MAX_CLASSES}. Merge some.`)
  .prefault({});

/** A verifier key's own line, or its file. */
const verifierKey = z.union([text.regex(/^[^+\s]+\+[0-9a-f]{8}\+\S+$/), file]);

export const signingSchema = z
  .strictObject({
    signers: oneOrMore(verifierKey),
    required: number(z.number().int().min(1).max(MAX_SIGNERS)).default(1),
    signature: file.prefault('policy.sig'),
  })
  .superRefine(({ signers, required }, context) => {
    const refuse = (key: string, message: string): void => context.addIssue({ code: 'custom', path: [key], message });
    if (signers.length > MAX_SIGNERS) refuse('signers', `there are more than ${MAX_SIGNERS}. Remove some.`);
    if (required > signers.length) refuse('required', 'this is more than there are signers. Lower it, or add some.');
  });

export const witnessesSchema = z
  .array(z.strictObject({ url: httpUrl, key: verifierKey }))
  .max(16)
  .default([]);

export type ConsoleConfig = z.output<typeof consoleSchema>;
export type ClassConfig = z.output<typeof dataClass>;
export type SigningConfig = z.output<typeof signingSchema>;
export type WitnessConfig = z.output<typeof witnessesSchema>[number];
