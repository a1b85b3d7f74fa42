import { z } from 'zod';
import { duration, file, fileOrUrl, headerName, oneOrMore, parseHttpUrl, section, text } from './values.js';

const issuer = z
  .strictObject({
    issuer: text,
    audience: oneOrMore(text),
    jwks: fileOrUrl.optional(),
    ca: file.optional(),
    refresh: duration('100ms', '1d').prefault('5m'),
    claims: section(
      z.strictObject({
        roles: text.default('roles'),
        session: text.default('sid'),
        device: text.default('device_id'),
        risk: text.default('risk'),
      }),
    ),
  })
  .refine((given) => given.jwks !== undefined || parseHttpUrl(given.issuer) !== undefined, {
    path: ['jwks'],
    message: 'this is missing, and the issuer is no URL at which its keys could be discovered. Give a file or a URL.',
  });

export const issuersSchema = z
  .array(issuer)
  .max(100)
  .default([])
  .superRefine((issuers, context) => {
    for (const [index, each] of issuers.entries()) {
      if (issuers.findIndex((other) => other.issuer === each.issuer) === index) continue;
      const message = 'this issuer stands twice. Keep one entry, with a list of audiences.';
      context.addIssue({ code: 'custom', path: [index, 'issuer'], message });
    }
  });

export const identitySchema = z.strictObject({
  issuers: issuersSchema,
  header: headerName.prefault('authorization'),
  cookie: text.regex(/^[^\s;=,]+$/, 'this is not a cookie name. Give the name alone.').optional(),
});

export type IdentityConfig = z.output<typeof identitySchema>;
export type IssuerConfig = z.output<typeof issuer>;
