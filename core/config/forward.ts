import { z } from 'zod';
import { duration, file, headerName, httpUrl, isInTheClear, number } from './values.js';

export const forwardSchema = z
  .strictObject({
    url: httpUrl,
    /** Holds the header's whole value, or a bare token. It is read for each batch, so it can be rotated. */
    credentialsFile: file.optional(),
    header: headerName.prefault('authorization'),
    ca: file.optional(),
    body: z.enum(['lines', 'array']).default('lines'),
    batch: number(z.number().int().min(1).max(10_000)).default(500),
    interval: duration('10ms', '1h').prefault('1s'),
    timeout: duration('100ms', '5m').prefault('10s'),
  })
  .refine(({ url, credentialsFile }) => !credentialsFile || !url || !isInTheClear(url), {
    path: ['url'],
    message: 'this would send the credentials unencrypted. Use https, with "ca" for a private authority.',
  });

export type ForwardConfig = z.output<typeof forwardSchema>;
