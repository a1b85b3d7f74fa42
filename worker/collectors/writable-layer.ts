import { existsSync } from 'node:fs';
import { libc } from '../../core/libc.js';
import { type Mount, mountsOf } from '../host/mounts.js';
import { liveThread, startedAt } from '../host/processes.js';
import { Archive } from './archive.js';
import type { Collector, Haul, Scene } from './collector.js';
import { archiveTree } from './tree-walk.js';

const lgetxattr = libc<[path: Buffer, name: string, value: Buffer, size: number]>(
  'long lgetxattr(void *, const char *, void *, size_t)',
);
const CLOCK_SLACK_MS = 30;

/** Mounted by the runtime for its own ends, or to give the workload its secrets. */
const NOT_THE_WORKLOADS = /^\/(proc|sys|(var\/)?run\/secrets)(\/|$)/;

const viewOf = ({ members, target }: Scene): number =>
  liveThread((members.find(({ pid }) => pid === target.main.pid) ?? members[0] ?? target.main).pid);

function rootMount(scene: Scene): Mount | undefined {
  return mountsOf(viewOf(scene)).findLast(({ point }) => point === '/');
}

/** `rootfs-diff.tar` and `deleted.files`: what a container has added to, changed in and removed from its image. */
export const writableLayer: Collector = {
  name: 'writable-layer',
  applies: (scene) => scene.target.container !== undefined && !rootMount(scene)?.readOnly,
  async collect(scene, haul) {
    const archive = new Archive('rootfs-diff.tar', scene, haul);
    const root = rootMount(scene);
    const overlay = root?.type === 'overlay' && root.root === '/' ? root.options : [];
    const upper =
      scene.target.container?.upperDir ??
      overlay.find((option) => option.startsWith('upperdir='))?.slice('upperdir='.length);
    if (upper?.startsWith('/') && existsSync(upper)) return fromUpperDir(upper, scene, haul, archive);

    haul.notes.push(
      "no overlay layer is in reach, so files changed since the container's start were taken, and deletions cannot be told",
    );
    const since = startedAt(scene.target.main) - CLOCK_SLACK_MS;
    const mounted = new Set(mountsOf(viewOf(scene)).map(({ point }) => point.slice(1)));
    const walk = { scene, haul, archive, skip: (name: string) => mounted.has(name) };
    await archive.filledBy(() =>
      archiveTree(`/proc/${viewOf(scene)}/root`, '', { ...walk, keep: (_, stat) => stat.ctimeMs >= since }),
    );
  },
};

/** Overlay marks a removed file with a 0/0 device, and a folder whose old content is gone with an attribute. */
async function fromUpperDir(upper: string, scene: Scene, haul: Haul, archive: Archive): Promise<void> {
  const deleted: string[] = [];
  await archive.filledBy(() =>
    archiveTree(upper, '', {
      scene,
      haul,
      archive,
      keep(name, stat, at) {
        if ((stat.isCharacterDevice() && stat.rdev === 0) || (stat.isDirectory() && isOpaque(at)))
          deleted.push(`/${name}`);
        return true;
      },
    }),
  );
  if (deleted.length > 0) await scene.staging.writeJson('deleted.files', deleted);
}

function isOpaque(path: Buffer): boolean {
  const value = Buffer.alloc(8);
  const terminated = Buffer.concat([path, Buffer.of(0)]);
  return ['trusted', 'user'].some(
    (space) => Number(lgetxattr(terminated, `${space}.overlay.opaque`, value, value.length)) === 1 && value[0] === 0x79,
  );
}

function scratchMounts(scene: Scene): string[] {
  if (!scene.target.container) return [];
  const byPoint = new Map(mountsOf(viewOf(scene)).map((mount) => [mount.point, mount]));
  const isScratch = ({ type, root, readOnly, point }: Mount): boolean =>
    type === 'tmpfs' && root === '/' && !readOnly && point !== '/' && !NOT_THE_WORKLOADS.test(point);
  return [...byPoint.values()].filter(isScratch).map(({ point }) => point);
}

/** `tmpfs.tar`: a container's memory-backed folders, such as `/dev/shm`, which vanish with it and are a favourite place for tools. */
export const scratchFolders: Collector = {
  name: 'tmpfs',
  applies: (scene) => scratchMounts(scene).length > 0,
  async collect(scene, haul) {
    const archive = new Archive('tmpfs.tar', scene, haul);
    await archive.filledBy(async () => {
      for (const point of scratchMounts(scene)) {
        await archiveTree(`/proc/${viewOf(scene)}/root`, point.slice(1), {
          scene,
          haul,
          archive,
          keep: (_, stat) => point !== '/dev' || stat.isFile(),
        });
      }
    });
  },
};
