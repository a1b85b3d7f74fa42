import { z } from 'zod';
import { callerKeys, namesCallers } from './callers.js';
import { duration, file, httpUrl, number, text } from './values.js';

const ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

const peers = z.strictObject({
  namespace: text,
  selector: text,
  port: number(z.number().int().min(1).max(65_535)).optional(),
  ca: file.optional(),
  serverName: text.optional(),
});

const admission = z
  .strictObject({ ...callerKeys, wait: duration('0s', '29s').prefault('8s'), peers: peers.optional() })
  .refine(...namesCallers)
  .refine((given) => !given.peers || Boolean(given.token ?? given.tokenFile), {
    path: ['peers'],
    message: 'workers prove themselves to each other with the token. Give "token" or "tokenFile".',
  });

export const kubernetesSchema = z.strictObject({
  url: httpUrl.prefault('https://kubernetes.default.svc'),
  tokenFile: file.prefault(`${ACCOUNT}/token`),
  ca: file.prefault(`${ACCOUNT}/ca.crt`),
  gracePeriod: duration('0s', '1h').optional(),
  admission: admission.optional(),
});

export type KubernetesConfig = z.output<typeof kubernetesSchema>;
export type AdmissionConfig = z.output<typeof admission>;
