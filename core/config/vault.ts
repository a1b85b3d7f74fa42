import { z } from 'zod';
import { duration, file, flag, httpUrl, text } from './values.js';

export interface Location {
  readonly bucket: string;
  /** Empty, or with a slash at its end. */
  readonly prefix: string;
}

/** `s3://BUCKET/PREFIX`. Its characters are those that no store or client rewrites. */
export function parseLocation(url: string): Location | undefined {
  const [, bucket, path = ''] = /^s3:\/\/([a-z0-9][a-z0-9.-]{1,61}[a-z0-9])((?:\/\w[\w.=-]*)*)\/?$/.exec(url) ?? [];
  return bucket && path.length <= 512 ? { bucket, prefix: path && `${path.slice(1)}/` } : undefined;
}

const url = text
  .refine(
    parseLocation,
    'this is not understood. Write s3://BUCKET/PREFIX, as in s3://evidence/prod, with letters, digits, ".", "_" and "-".',
  )
  .transform((given) => given.replace(/\/$/, ''));

const longForm = z
  .strictObject({
    url,
    endpoint: httpUrl.optional(),
    region: text.optional(),
    pathStyle: flag.optional(),
    ca: file.optional(),
    credentials: file.optional(),
    metadataService: flag.default(false),
    lock: z.enum(['compliance', 'governance', 'none']).default('compliance'),
    timeout: duration('100ms', '10m').prefault('30s'),
  })
  .refine(({ credentials, metadataService }) => !(credentials && metadataService), {
    path: ['metadataService'],
    message: 'give either this or "credentials", and not both.',
  });

export const vaultSchema = z.strictObject({
  s3: z.union([url.transform((given) => longForm.parse({ url: given })), longForm]).optional(),
});

export type S3Config = z.output<typeof longForm>;
