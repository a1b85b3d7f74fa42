import { execFileSync, spawnSync } from 'node:child_process';
import { lstatSync, mkdirSync, readlinkSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const RUNC_TIMEOUT_MS = 10_000;
const HOST_FOLDERS = ['/usr', '/bin', '/sbin', '/lib', '/lib64'];

export interface ContainerPlan {
  readonly id: string;
  readonly bundle: string;
  /** runc's state folder. */
  readonly root: string;
  /** Node is `/node` inside. The root file system is `rootfs` in the bundle. */
  readonly args: readonly string[];
  /** A last say on the OCI configuration. */
  readonly adjust?: (spec: Spec) => void;
}

export interface Spec {
  readonly mounts: object[];
  readonly linux: { readonly namespaces: object[] } & Record<string, unknown>;
  [other: string]: unknown;
}

/** Lays out a container that needs no image: it sees the host's programs, read-only. */
export function writeBundle({ id, bundle, args, adjust }: ContainerPlan): void {
  const rootfs = join(bundle, 'rootfs');
  mkdirSync(rootfs, { recursive: true });
  const bind = (source: string, destination: string): object => ({
    source,
    destination,
    type: 'bind',
    options: ['bind', 'ro', 'rprivate'],
  });
  const mounts = [
    { destination: '/proc', type: 'proc', source: 'proc' },
    { destination: '/dev', type: 'tmpfs', source: 'tmpfs', options: ['mode=755', 'size=1m'] },
    bind(realpathSync(process.execPath), '/node'),
  ];
  for (const folder of HOST_FOLDERS) {
    const stat = lstatSync(folder, { throwIfNoEntry: false });
    if (stat?.isDirectory()) mounts.push(bind(folder, folder));
    else if (stat && !lstatSync(join(rootfs, folder), { throwIfNoEntry: false }))
      symlinkSync(readlinkSync(folder), join(rootfs, folder));
  }
  const spec: Spec = {
    ociVersion: '1.0.2',
    root: { path: 'rootfs' },
    // CRIU cannot dump an io_uring, which newer versions of Node would open.
    process: {
      args,
      cwd: '/',
      env: ['PATH=/usr/bin:/bin', 'UV_USE_IO_URING=0'],
      user: { uid: 0, gid: 0 },
      noNewPrivileges: true,
    },
    mounts,
    linux: { cgroupsPath: `/${id}`, namespaces: ['pid', 'ipc', 'uts', 'mount'].map((type) => ({ type })) },
  };
  adjust?.(spec);
  writeFileSync(join(bundle, 'config.json'), JSON.stringify(spec));
}

/** Starts such a container with runc. Gives the way to remove it. */
export function startContainer(plan: ContainerPlan): () => void {
  const { id, bundle, root } = plan;
  writeBundle(plan);
  const remove = (): void =>
    void spawnSync('runc', ['--root', root, 'delete', '--force', id], { timeout: RUNC_TIMEOUT_MS });
  try {
    execFileSync(
      'runc',
      ['--root', root, '--log', join(bundle, 'runc.log'), 'run', '--detach', '--bundle', bundle, id],
      { stdio: 'ignore', timeout: RUNC_TIMEOUT_MS },
    );
  } catch (error) {
    remove();
    throw error;
  }
  return remove;
}
