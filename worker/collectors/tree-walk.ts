import { isUtf8 } from 'node:buffer';
import { constants, type Stats } from 'node:fs';
import { type FileHandle, lstat, open, readdir, readlink } from 'node:fs/promises';
import { codeOf, messageOf } from '../../core/errors.js';
import type { Archive } from './archive.js';
import type { Haul, Scene } from './collector.js';

export const MAX_TREE_DEPTH = 128;
export const MAX_TREE_ENTRIES = 200_000;

const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK, O_DIRECTORY } = constants;

export interface Walk {
  readonly scene: Scene;
  readonly haul: Haul;
  readonly archive: Archive;
  /** Whether an entry goes into the archive. Folders are entered either way. `at` reaches it without following a link. */
  keep(name: string, stat: Stats, at: Buffer): boolean;
  /** Entries that are neither kept nor entered. */
  skip?(name: string): boolean;
}

/**
 * Archives a tree that an attacker wrote. Each entry is reached from its folder's open descriptor and
 * no link is followed, so nothing outside the tree is read even if it changes meanwhile. Other mounts are left out.
 */
export async function archiveTree(
  root: string,
  below: string,
  { scene, haul, archive, keep, skip }: Walk,
): Promise<void> {
  let entries = 0;
  const visitFolder = async (folder: FileHandle, path: string, depth: number): Promise<void> => {
    try {
      const base = Buffer.from(`/proc/self/fd/${folder.fd}/`);
      const { dev } = await folder.stat();
      for (const raw of (await readdir(base, 'buffer')).sort(Buffer.compare)) {
        scene.abort.throwIfAborted();
        if (++entries > MAX_TREE_ENTRIES) throw new Error(`it has more than ${MAX_TREE_ENTRIES} entries`);
        const name = path + nameOf(raw);
        await visit(Buffer.concat([base, raw]), name, depth, dev).catch((error: unknown) => {
          if (!/^(EACCES|EPERM|ENOENT|ELOOP|ENOTDIR|EIO)$/.test(codeOf(error) ?? '')) throw error;
          haul.missing.push({ part: `/${name}`, reason: messageOf(error).split(',')[0] as string });
        });
      }
    } finally {
      await folder.close();
    }
  };
  const visit = async (at: Buffer, name: string, depth: number, dev: number): Promise<void> => {
    if (skip?.(name)) return;
    const stat = await lstat(at);
    if (stat.isDirectory() && stat.dev !== dev) return;
    const kept = keep(name, stat, at);
    if (stat.isDirectory()) {
      if (kept) await archive.add(`${name}/`, stat, { type: 'directory' });
      if (depth < MAX_TREE_DEPTH)
        await visitFolder(await open(at, O_RDONLY | O_DIRECTORY | O_NOFOLLOW), `${name}/`, depth + 1);
      else haul.missing.push({ part: `/${name}`, reason: `it is more than ${MAX_TREE_DEPTH} folders deep` });
    } else if (kept && stat.isFile()) {
      const file = await open(at, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
      await archive.addFile(name, stat, file).finally(() => file.close());
    } else if (kept && stat.isSymbolicLink())
      await archive.add(name, stat, { type: 'symlink', linkname: nameOf(await readlink(at, 'buffer')) });
    else if (kept && stat.isFIFO()) await archive.add(name, stat, { type: 'fifo' });
  };
  await visitFolder(await openBelow(root, below), below && `${below}/`, 0);
}

async function openBelow(root: string, below: string): Promise<FileHandle> {
  let folder = await open(root, O_RDONLY | O_DIRECTORY);
  for (const step of below.split('/').filter(Boolean)) {
    const parent = folder;
    folder = await open(`/proc/self/fd/${parent.fd}/${step}`, O_RDONLY | O_DIRECTORY | O_NOFOLLOW).finally(() =>
      parent.close(),
    );
  }
  return folder;
}

/** A name that is not UTF-8 has its high bytes written as `%XX`. */
function nameOf(raw: Buffer): string {
  return isUtf8(raw)
    ? raw.toString()
    : raw.toString('latin1').replace(/[%\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}
