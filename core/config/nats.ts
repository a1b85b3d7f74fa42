import { z } from 'zod';
import { file, name, number, oneOrMore, parsed, text } from './values.js';

const server = parsed(
  'Write it as in nats://127.0.0.1:4222 or tls://nats.example:4222, and give a password as "user" and "password".',
  (given) => {
    const url = URL.canParse(given) ? new URL(given) : undefined;
    const isBare = url?.hostname && !url.username && !url.password && /^\/?$/.test(url.pathname + url.search);
    return isBare && /^(nats|tls):$/.test(url.protocol) ? `${url.protocol}//${url.host}` : undefined;
  },
);

/** Errors name a path, and so must never be given a secret in its place. */
const secretFile = z
  .string()
  .refine((given) => !/custos-enrol-\d\.|-----BEGIN|^\s*SU[A-Z2-7]{56}/.test(given), {
    message: 'this is the secret itself. Put it in a file, and give the path here.',
    abort: true,
  })
  .pipe(file);

const longForm = z
  .strictObject({
    servers: oneOrMore(server),
    credentials: secretFile.optional(),
    user: text.optional(),
    password: text.optional(),
    tls: z
      .strictObject({ ca: file.optional(), cert: file.optional(), key: file.optional() })
      .refine(({ cert, key }) => !cert === !key, { path: ['key'], message: 'give "cert" and "key" together.' })
      .optional(),
    enrolment: secretFile.optional(),
    worker: name.optional(),
    prefix: text
      .regex(/^[a-z][a-z0-9-]{0,31}$/, 'this is not a usable prefix. Use up to 32 small letters, digits and "-".')
      .default('custos'),
    replicas: number(z.number().int().min(1).max(5)).optional(),
  })
  .refine(({ user, password }) => !user === !password, {
    path: ['password'],
    message: 'give "user" and "password" together.',
  })
  .refine(({ user, credentials }) => !(user && credentials), {
    path: ['credentials'],
    message: 'give either "credentials" or "user", and not both.',
  });

export type NatsConfig = z.output<typeof longForm>;

/** One server, a list of them, or all the settings. */
export const natsSchema: z.ZodType<NatsConfig> = z.union([
  longForm,
  oneOrMore(server).transform((servers): NatsConfig => ({ servers, prefix: 'custos' })),
]);
