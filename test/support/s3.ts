import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CreateBucketCommand, PutBucketPolicyCommand, S3Client } from '@aws-sdk/client-s3';
import { runProgram, spawnPlain } from './custos.js';
import { accepts, freePort } from './programs.js';
import { until } from './scratch.js';
import { readText } from './sources.js';

/** For `needs(...CEPH)`. */
export const CEPH = ['ceph', 'ceph-mon', 'ceph-osd', 'radosgw', 'radosgw-admin', 'setpriv'];

process.env.AWS_EC2_METADATA_DISABLED = 'true';
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

/** One monitor and one disk in memory. A start is mostly changes of the cluster's map, so those are not batched. */
const settingsFor = (folder, monitor, port) => ({
  fsid: randomUUID(),
  mon_host: monitor,
  public_addr: '127.0.0.1',
  cluster_addr: '127.0.0.1',
  auth_cluster_required: 'none',
  auth_service_required: 'none',
  auth_client_required: 'none',
  ms_mon_client_mode: 'crc',
  run_dir: folder,
  crash_dir: folder,
  admin_socket: '""',
  log_file: '""',
  mon_cluster_log_file: '/dev/null',
  mon_data: join(folder, 'mon'),
  mon_data_avail_crit: 0,
  paxos_propose_interval: 0.01,
  paxos_min_wait: 0.001,
  osd_data: join(folder, 'osd'),
  osd_objectstore: 'memstore',
  memstore_device_bytes: 2 ** 32,
  osd_crush_chooseleaf_type: 0,
  osd_pool_default_size: 1,
  osd_pool_default_pg_num: 1,
  osd_pool_default_pg_autoscale_mode: 'off',
  rgw_data: folder,
  rgw_frontends: `beast endpoint=127.0.0.1:${port}`,
  rgw_thread_pool_size: 16,
  rgw_num_control_oids: 1,
  rgw_gc_max_objs: 1,
  rgw_lc_max_objs: 1,
  rgw_data_log_num_shards: 1,
  rgw_reshard_num_logs: 1,
  rgw_override_bucket_index_max_shards: 1,
  rgw_enable_gc_threads: false,
  rgw_enable_lc_threads: false,
  rgw_run_sync_thread: false,
  rgw_dynamic_resharding: false,
});

/** A real S3 server with Object Lock, Ceph's RADOS Gateway, on loopback. With a test, it ends when that does. */
export async function startS3(t?) {
  const folder = mkdtempSync(join(tmpdir(), 'custos-s3-'));
  const [port, monitor] = [await freePort(), `v2:127.0.0.1:${await freePort()}`];
  const endpoint = `http://127.0.0.1:${port}`;
  const conf = join(folder, 'ceph.conf');
  const lines = Object.entries(settingsFor(folder, monitor, port)).map(([key, value]) => `${key} = ${value}\n`);
  writeFileSync(conf, `[global]\n${lines.join('')}`);
  for (const each of ['mon', 'osd']) mkdirSync(join(folder, each));

  const run = async (program, ...args) => {
    // The `ceph` script needs the system's own Python.
    const env = { ...process.env, PATH: `/usr/bin:${process.env.PATH}` };
    const { code, stderr } = await runProgram(program, ['-c', conf, ...args], { env });
    if (code !== 0) throw new Error(`${program} failed: ${stderr}`);
  };
  const daemons = new Set();
  const serve = (program, ...args) => {
    // It must not outlive a test that is killed.
    const child = spawnPlain('setpriv', ['--pdeathsig', 'KILL', program, '-c', conf, '-f', ...args], {
      stdio: 'ignore',
    });
    const exited = once(child, 'exit').then(() => daemons.delete(daemon));
    const daemon = { child, end: () => (child.kill('SIGKILL') ? exited : undefined) };
    daemons.add(daemon);
    return daemon;
  };
  const killAll = () => Promise.all([...daemons].map((daemon) => daemon.end()));

  const envOf = (user) => ({
    AWS_ENDPOINT_URL_S3: endpoint,
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: user,
    AWS_SECRET_ACCESS_KEY: `secret-of-${user}`,
    AWS_EC2_METADATA_DISABLED: 'true',
  });
  const clients = [];
  const clientOf = (user) => {
    const credentials = { accessKeyId: user, secretAccessKey: `secret-of-${user}` };
    const checksums = { requestChecksumCalculation: 'WHEN_REQUIRED', responseChecksumValidation: 'WHEN_REQUIRED' };
    clients.push(new S3Client({ endpoint, region: 'us-east-1', forcePathStyle: true, credentials, ...checksums }));
    return clients.at(-1);
  };
  let front;
  let buckets = 0;
  const s3 = {
    endpoint,
    /** The variables and the client of the user who owns every bucket. */
    env: envOf('owner'),
    client: clientOf('owner'),
    /** Gives its name. */
    async createBucket({ lock = true } = {}) {
      const Bucket = `evidence-${++buckets}`;
      await s3.client.send(new CreateBucketCommand({ Bucket, ...(lock && { ObjectLockEnabledForBucket: true }) }));
      return Bucket;
    },
    /** A user with no right but those that a bucket's policy gives to its `arn`. */
    async createUser(user) {
      const keys = ['--access-key', user, '--secret-key', `secret-of-${user}`];
      await run('radosgw-admin', 'user', 'create', '--uid', user, '--display-name', user, ...keys);
      return { env: envOf(user), client: clientOf(user), arn: `arn:aws:iam:::user/${user}` };
    },
    /** Gives the users with these ARNs the rights that docs/s3.md lists for them, below the prefix `prod`. */
    async allow(Bucket, { worker, console }) {
      const policies = [...readText('docs/s3.md').matchAll(/```json\n(.*?)```/gs)].map(([, text]) =>
        JSON.parse(text.replaceAll(':::evidence', `:::${Bucket}`)),
      );
      const Statement = [worker, console].flatMap((arn, index) =>
        policies[index].Statement.map((each) => ({ ...each, Principal: { AWS: [arn].flat() } })),
      );
      // In Ceph, a bucket's owner cannot otherwise read what another user has put.
      const Principal = { AWS: ['arn:aws:iam:::user/owner'] };
      Statement.push({ Effect: 'Allow', Principal, Action: 's3:*', Resource: `arn:aws:s3:::${Bucket}/*` });
      await s3.client.send(
        new PutBucketPolicyCommand({ Bucket, Policy: JSON.stringify({ ...policies[0], Statement }) }),
      );
    },
    /** Kills the front end. The data stays. */
    async stop() {
      await front?.end();
      front = undefined;
    },
    async start() {
      front ??= serve('radosgw', '--name', 'client.rgw');
      const { child } = front;
      const isUp = () => {
        if (child.exitCode !== null) throw new Error(`radosgw ended with ${child.exitCode}`);
        return accepts(port);
      };
      await until('radosgw to listen', isUp, 180_000);
    },
    async close() {
      for (const client of clients) client.destroy();
      await killAll();
      rmSync(folder, { recursive: true, force: true });
    },
  };
  t?.teardown(s3.close);
  try {
    await run('ceph-mon', '--id', 'a', '--mkfs', '--public-addr', monitor);
    serve('ceph-mon', '--id', 'a', '--public-addr', monitor);
    await Promise.all([run('ceph', 'osd', 'create'), run('ceph-osd', '--id', '0', '--mkfs', '--no-mon-config')]);
    serve('ceph-osd', '--id', '0');
    await s3.createUser('owner');
    await s3.start();
  } catch (error) {
    await s3.close();
    throw error;
  }
  return s3;
}
