import { constants, readdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { unlessMissing } from '../../core/errors.js';
import { liveThread } from '../host/processes.js';
import { askEngine } from '../runtimes/docker-api.js';
import type { Collector, Scene } from './collector.js';

export const MAX_OUTPUT_BYTES = 1024 * 1024;
const ENGINE_LINES = 1000;

/** The newest of a pod container's log files or, failing that, the files that standard output and error go to. */
function outputFiles({ target }: Scene): string[] {
  const folder = target.container?.logs;
  const logs = (folder && unlessMissing(() => readdirSync(folder))) || [];
  const [newest] = logs
    .filter((name) => /^\d+\.log$/.test(name))
    .sort((a, b) => Number.parseInt(b, 10) - Number.parseInt(a, 10));
  if (folder && newest) return [join(folder, newest)];
  const byInode = new Map<number, string>();
  for (const fd of [1, 2]) {
    const path = `/proc/${liveThread(target.main.pid)}/fd/${fd}`;
    const stat = unlessMissing(() => statSync(path));
    if (stat?.isFile()) byInode.set(stat.ino, path);
  }
  return [...byInode.values()];
}

async function tailOf(path: string): Promise<Buffer> {
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const { size } = await file.stat();
    const tail = Buffer.alloc(Math.min(size, MAX_OUTPUT_BYTES));
    return tail.subarray(0, (await file.read(tail, 0, tail.length, size - tail.length)).bytesRead);
  } finally {
    await file.close();
  }
}

/** Without a terminal, the engine puts eight bytes before each piece: its stream, three zeros and its length. */
function withoutFrames(stream: Buffer): Buffer {
  const pieces: Buffer[] = [];
  for (let at = 0; at < stream.length; ) {
    if (at + 8 > stream.length || stream.readUInt32LE(at) > 2) return stream;
    const end = at + 8 + stream.readUInt32BE(at + 4);
    pieces.push(stream.subarray(at + 8, end));
    at = end;
  }
  return Buffer.concat(pieces);
}

/** `output.log`: the end of what the workload printed, where anything keeps it. */
export const output: Collector = {
  name: 'output',
  applies: (scene) => scene.target.container?.engine !== undefined || outputFiles(scene).length > 0,
  async collect(scene) {
    const { id, container } = scene.target;
    if (!container?.engine) return scene.staging.write('output.log', await Promise.all(outputFiles(scene).map(tailOf)));
    const stream = await askEngine(
      container.engine,
      `/containers/${id}/logs?stdout=1&stderr=1&timestamps=1&tail=${ENGINE_LINES}`,
    );
    if (!stream) throw new Error('the engine no longer knows the container');
    await scene.staging.write('output.log', [withoutFrames(stream).subarray(-MAX_OUTPUT_BYTES)]);
  },
};
