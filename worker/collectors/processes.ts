import { readFile } from 'node:fs/promises';
import { formatTime } from '../../core/clock.js';
import { readProc, readStat, startedAt, threadsOf } from '../host/processes.js';
import type { Collector } from './collector.js';
import { descriptorsOf, MAX_DESCRIPTORS, readLink } from './descriptors.js';
import { eachProcess } from './each-process.js';

/** `processes.json`: the tree, with each process's command line, environment, open files and maps. */
export const processes: Collector = {
  name: 'processes',
  applies: () => true,
  async collect(scene, haul) {
    const file = await scene.staging.create('processes.json');
    const write = (text: string): Promise<void> => file.write(Buffer.from(text));
    let separator = '';
    try {
      await write(`{"target":${JSON.stringify(scene.target)},"processes":[`);
      await eachProcess(scene, haul, 'facts', async (pid, tid) => {
        const { descriptors, cut } = descriptorsOf(tid);
        if (cut)
          haul.missing.push({
            part: `open files of process ${pid}`,
            reason: `only the first ${MAX_DESCRIPTORS} are listed`,
          });
        await write(`${separator}\n${JSON.stringify({ ...(await describe(pid, tid)), files: descriptors }, null, 1)}`);
        separator = ',';
      });
    } finally {
      await write(']}\n').finally(() => file.close());
    }
  },
};

async function describe(pid: number, tid: number): Promise<object> {
  // These are read from the process's own memory, which can block, so not on the thread that keeps the window.
  const list = async (name: string, separator: string): Promise<string[]> => {
    const items = (await readFile(`/proc/${tid}/${name}`, 'utf8')).split(separator);
    return items.at(-1) === '' ? items.slice(0, -1) : items;
  };
  const [command, environment, maps, status] = await Promise.all([
    list('cmdline', '\0'),
    list('environ', '\0'),
    list('maps', '\n'),
    list('status', '\n'),
  ]);
  const stat = readStat(pid);
  return {
    pid,
    parent: stat?.parent,
    name: stat?.name,
    started: stat && formatTime(startedAt(stat)),
    command,
    executable: readLink(tid, 'exe'),
    folder: readLink(tid, 'cwd'),
    environment,
    status: Object.fromEntries(
      status.map((line) => [line.slice(0, line.indexOf(':')), line.slice(line.indexOf(':') + 1).trim()]),
    ),
    threads: threadsOf(pid).map((id) => ({ id, name: readStat(id)?.name })),
    cgroups: readProc(tid, 'cgroup')?.trim().split('\n'),
    namespaces: ['mnt', 'net', 'pid', 'user'].map((name) => readLink(tid, `ns/${name}`)),
    maps,
  };
}
