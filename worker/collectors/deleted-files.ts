import { constants } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { Archive } from './archive.js';
import type { Collector } from './collector.js';
import { descriptorsOf, readLink } from './descriptors.js';
import { eachProcess } from './each-process.js';

/** `deleted-files.tar`: what exists only while a process lives: a deleted executable, deleted open files and memfds. */
export const deletedFiles: Collector = {
  name: 'deleted-files',
  applies: () => true,
  async collect(scene, haul) {
    const archive = new Archive('deleted-files.tar', scene, haul);
    const seen = new Set<string>();
    const keep = async (pid: number, tid: number, entry: string): Promise<void> => {
      // Opening a device or a pipe has effects, so the kind is checked first.
      const found = await stat(`/proc/${tid}/${entry}`);
      if (!found.isFile() || seen.has(`${found.dev}:${found.ino}`)) return;
      seen.add(`${found.dev}:${found.ino}`);
      const file = await open(`/proc/${tid}/${entry}`, constants.O_RDONLY | constants.O_NONBLOCK);
      await archive.addFile(`${pid}/${entry}`, found, file).finally(() => file.close());
    };
    await archive.filledBy(() =>
      eachProcess(scene, haul, 'deleted files', async (pid, tid) => {
        const links = descriptorsOf(tid).descriptors.map(({ fd, link }) => [`fd/${fd}`, link]);
        for (const [entry = '', link] of [['exe', readLink(tid, 'exe')], ...links]) {
          if (link?.endsWith(' (deleted)')) await keep(pid, tid, entry);
        }
      }),
    );
  },
};
