import { isIP } from 'node:net';
import { z } from 'zod';
import { processCount } from './processes.js';
import {
  byteSize,
  duration,
  file,
  flag,
  headerName,
  httpUrl,
  listen,
  name,
  oneOrMore,
  parsed,
  text,
  user,
} from './values.js';

export const DIALECTS = ['nginx', 'caddy', 'traefik', 'envoy'] as const;
export type Dialect = (typeof DIALECTS)[number];

export interface Subnet {
  readonly address: string;
  readonly bits: number;
}

const subnet = parsed('Write an address or a network, as in 10.0.0.0/8.', (given): Subnet | undefined => {
  const [, address = '', bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(given) ?? [];
  const most = isIP(address) === 4 ? 32 : 128;
  return isIP(address) && Number(bits ?? most) <= most ? { address, bits: Number(bits ?? most) } : undefined;
});

const tls = z
  .strictObject({ cert: file, key: file, clientCa: file.optional(), requireClientCert: flag.default(false) })
  .refine((given) => given.clientCa !== undefined || !given.requireClientCert, {
    path: ['requireClientCert'],
    message: 'this needs "clientCa" to check certificates against. Add it.',
  });

const forwardAuth = z
  .strictObject({
    listen,
    dialect: z.enum(DIALECTS),
    pathPrefix: text.regex(/^(\/[\w.-]+)+$/, 'this is not a path prefix. Write it as in /check.').optional(),
  })
  .refine((given) => given.pathPrefix === undefined || given.dialect === 'envoy', {
    path: ['pathPrefix'],
    message: 'only the envoy dialect has one. Remove it.',
  });

const authzen = z.strictObject({
  listen,
  url: httpUrl.optional(),
  callers: z.record(
    name,
    z.string().min(16, 'this token is too short to be a secret. Use 16 characters or more.').max(1024),
  ),
});

export const gatewaySchema = z.strictObject({
  listen: listen.optional(),
  admin: listen.optional(),
  processes: processCount.default(1),
  durability: z.enum(['written', 'synced']).default('written'),
  user: user.optional(),
  tls: tls.optional(),
  trustedProxies: z.union([z.tuple([]), oneOrMore(subnet)]).default([]),
  riskHeader: headerName.optional(),
  maxHeaderBytes: byteSize('1KiB', '1MiB').prefault('32KiB'),
  drain: duration('0s', '1h').prefault('25s'),
  heldWait: duration('0s', '1m').prefault('2s'),
  watch: flag.default(true),
  forwardAuth: z.array(forwardAuth).max(16).default([]),
  authzen: authzen.optional(),
});

export type GatewayConfig = z.output<typeof gatewaySchema>;
export type TlsConfig = z.output<typeof tls>;
export type ForwardAuthConfig = z.output<typeof forwardAuth>;
export type AuthzenConfig = z.output<typeof authzen>;
