import { join } from 'node:path';
import { HeadObjectCommand, ListObjectVersionsCommand } from '@aws-sdk/client-s3';
import { send } from './http.js';
import { scratch } from './scratch.js';

/** An `env` as a file of credentials has it. */
export const asLines = (env) =>
  Object.entries(env)
    .map(([name, value]) => `${name}=${value}\n`)
    .join('');

/** A new bucket, in which `users.worker` and `users.console` have only the rights that the manual gives them. */
export async function bucketOf(t, s3, users, options = {}) {
  const Bucket = await s3.createBucket(options);
  await s3.allow(Bucket, { worker: users.worker.arn, console: users.console.arn });
  const keys = scratch(t, { worker: asLines(users.worker.env), console: asLines(users.console.env) });
  const url = `s3://${Bucket}/prod`;
  const versions = async (start) => {
    const { Versions = [] } = await s3.client.send(new ListObjectVersionsCommand({ Bucket, Prefix: `prod/${start}` }));
    return Versions.map(({ Key, VersionId }) => ({ Bucket, Key, VersionId }));
  };
  const head = (object) => s3.client.send(new HeadObjectCommand(object));
  return {
    Bucket,
    url,
    /** The `vault` section of a worker or a console. */
    vault: (who, more = {}) => ({ s3: { url, endpoint: s3.endpoint, credentials: join(keys, who), ...more } }),
    /** Those whose path begins so, newest first. */
    versions,
    /** The lock of each of them. */
    locks: async (start) =>
      (await Promise.all((await versions(start)).map(head))).map((each) => ({
        mode: each.ObjectLockMode,
        until: each.ObjectLockRetainUntilDate?.getTime(),
        held: each.ObjectLockLegalHoldStatus === 'ON',
      })),
  };
}

export async function backlogAt(url) {
  const { text } = await send(url, '/metrics');
  const value = (name) => Number(new RegExp(`^${name} (.*)$`, 'm').exec(text)[1]);
  return { objects: value('custos_vault_backlog'), age: value('custos_vault_backlog_age_seconds') };
}
