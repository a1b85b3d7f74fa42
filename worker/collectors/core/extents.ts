import { closeSync, constants, openSync, statSync } from 'node:fs';
import { libc } from '../../../core/libc.js';
import type { Mapping, Run } from './regions.js';

/** Beyond this, only the pages that the process itself has touched are taken. */
export const MAX_EXTENT_BYTES = 256 * 1024 * 1024;

const lseek = libc<[fd: number, offset: number, whence: number], number | bigint>('int64_t lseek(int, int64_t, int)');
const SEEK = { data: 3, hole: 4 };

/** The parts of a mapping whose file holds data. None where that file is out of reach, as it is without root. */
export function writtenRuns(tid: number, { start, end, offset }: Mapping, pageSize: number): Run[] {
  const path = `/proc/${tid}/map_files/${start.toString(16)}-${end.toString(16)}`;
  let fd: number;
  try {
    if (!statSync(path).isFile()) return [];
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch {
    return [];
  }
  const runs: Run[] = [];
  const limit = offset + (end - start);
  for (let at = offset, bytes = 0; bytes < MAX_EXTENT_BYTES; ) {
    const data = Number(lseek(fd, at, SEEK.data));
    if (data < at || data >= limit) break;
    const from = data - (data % pageSize);
    const hole = Math.max(data + 1, Number(lseek(fd, data, SEEK.hole)));
    at = Math.min(limit, Math.ceil(hole / pageSize) * pageSize, from + MAX_EXTENT_BYTES - bytes);
    runs.push([start + from - offset, start + at - offset]);
    bytes += at - from;
  }
  closeSync(fd);
  return runs;
}
