import { S3Client } from '@aws-sdk/client-s3';
import type { S3Config } from '../../core/config/vault.js';
import { CustosError } from '../../core/errors.js';
import { readCertificates } from '../../core/pem.js';
import { readUserText } from '../../core/text.js';

const MAX_CREDENTIALS_BYTES = 64 * 1024;
const KEY_NAMES = 'AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY';

interface Keys {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string | undefined;
}

function keysAmong(values: NodeJS.ProcessEnv): Keys | undefined {
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey, AWS_SESSION_TOKEN: token } = values;
  return accessKeyId && secretAccessKey
    ? { accessKeyId, secretAccessKey, sessionToken: token || undefined }
    : undefined;
}

/** `NAME=VALUE` lines, which both an environment file and an AWS credentials file of one profile are. Errors quote none. */
export function readKeys(path: string): Keys {
  const values: Record<string, string> = {};
  for (const [index, line] of readUserText(path, "the store's keys", MAX_CREDENTIALS_BYTES).split('\n').entries()) {
    const [, given, , value = ''] = /^\s*(?:export\s+)?(aws_\w+)\s*=\s*(["']?)([!-~]+?)\2\s*$/i.exec(line) ?? [];
    const name = given?.toUpperCase();
    if (name === undefined) continue;
    if (name in values)
      throw new CustosError('KEY_INVALID', `${path}:${index + 1}: this is set twice. Keep one profile.`);
    values[name] = value;
  }
  const keys = keysAmong(values);
  if (keys) return keys;
  throw new CustosError('KEY_INVALID', `${path}: this must set ${KEY_NAMES}, each on a line as NAME=VALUE.`);
}

function currentKeys({ credentials }: S3Config): Keys {
  const keys = credentials ? readKeys(credentials) : keysAmong(process.env);
  if (keys) return keys;
  throw new CustosError('KEY_INVALID', `there are no keys. Set ${KEY_NAMES}, or vault.s3.credentials.`);
}

/** Left to itself, the SDK would end its search for keys at the instance's metadata service. */
export function createClient(config: S3Config): S3Client {
  const { env } = process;
  const endpoint = config.endpoint?.href || env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined;
  // Its notice of future versions is no JSON, and would land in the process's log.
  env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  return new S3Client({
    endpoint,
    region: config.region || env.AWS_REGION || env.AWS_DEFAULT_REGION || 'us-east-1',
    forcePathStyle: config.pathStyle ?? endpoint !== undefined,
    // Keys that have always just expired are asked for anew at each call.
    credentials: config.metadataService ? undefined : async () => ({ ...currentKeys(config), expiration: new Date() }),
    defaultsMode: 'standard',
    maxAttempts: 2,
    // Many stores lack the newer checksums. Each part has its MD5, and a reader checks the SHA-256 on record.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    requestHandler: config.ca ? { httpsAgent: { ca: readCertificates(config.ca) } } : undefined,
  });
}
