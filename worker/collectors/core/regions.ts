import { type FileHandle, open, readFile } from 'node:fs/promises';
import { writtenRuns } from './extents.js';

/** Untouched pages between two touched ones are copied too if they are this few, which keeps the reads large. */
const MERGE_GAP_BYTES = 64 * 1024;
/** An ELF file counts its segments in 16 bits. */
const MAX_SEGMENTS = 65_000;
const PAGEMAP_ENTRIES = 64 * 1024;

export interface Mapping {
  readonly start: number;
  readonly end: number;
  readonly permissions: string;
  readonly offset: number;
  readonly path: string;
  /** Bytes in memory or in swap, and how many of them no file holds. */
  readonly resident: number;
  readonly anonymous: number;
  readonly device: boolean;
}

/** A stretch of a mapping. Its first `stored` bytes are copied; the rest was never touched, or is still the file's. */
export interface Region {
  readonly mapping: Mapping;
  readonly start: number;
  readonly size: number;
  readonly stored: number;
}

export async function readMappings(tid: number): Promise<Mapping[]> {
  const blocks = (await readFile(`/proc/${tid}/smaps`, 'utf8')).split(/^(?=[0-9a-f]+-[0-9a-f]+ )/m);
  return blocks.flatMap((block) => {
    const [, from = '', to = '', permissions, offset = '', path = ''] =
      /^(\w+)-(\w+) (\S{4}) (\w+) \S+ \d+ *([^\n]*)/.exec(block) ?? [];
    const hex = (text: string): number => Number.parseInt(text, 16);
    const kibibytes = (field: string): number => {
      const at = block.indexOf(`\n${field}:`);
      return at < 0 ? 0 : Number.parseInt(block.slice(at + field.length + 2, at + 48), 10);
    };
    const bytes = (...fields: string[]): number => fields.reduce((sum, field) => sum + kibibytes(field) * 1024, 0);
    // The legacy vsyscall page lies beyond what a number can hold, and is the kernel's own.
    if (!permissions || !Number.isSafeInteger(hex(to))) return [];
    const resident = bytes('Rss', 'Swap', 'Shared_Hugetlb', 'Private_Hugetlb');
    const device = /\nVmFlags:.* (io|pf)\b/.test(block) || path === 'anon_inode:[io_uring]';
    return [
      {
        start: hex(from),
        end: hex(to),
        permissions,
        offset: hex(offset),
        path,
        resident,
        anonymous: bytes('Anonymous', 'Swap'),
        device,
      },
    ];
  });
}

export type Run = [start: number, end: number];

/** Decides what to copy: all that exists nowhere but in this process, and nothing that it merely reserved. */
export async function planRegions(
  tid: number,
  mappings: readonly Mapping[],
  pageSize: number,
  abort: AbortSignal,
): Promise<Region[]> {
  const pagemap = await open(`/proc/${tid}/pagemap`);
  const entries = Buffer.allocUnsafe(PAGEMAP_ENTRIES * 8);
  const runs: Run[][] = [];
  try {
    for (const mapping of mappings) runs.push(await runsOf(mapping, { tid, pagemap, entries, pageSize, abort }));
  } finally {
    await pagemap.close();
  }
  for (let gap = 0; ; gap = (gap || MERGE_GAP_BYTES) * 4) {
    const regions = mappings.flatMap((mapping, index) => toRegions(mapping, merged(runs[index] as Run[], gap)));
    if (regions.length <= MAX_SEGMENTS) return regions;
    if (gap > 2 ** 32) throw new Error(`it has more than ${MAX_SEGMENTS} mappings`);
  }
}

interface Scan {
  readonly tid: number;
  readonly pagemap: FileHandle;
  readonly entries: Buffer;
  readonly pageSize: number;
  readonly abort: AbortSignal;
}

async function runsOf(mapping: Mapping, scan: Scan): Promise<Run[]> {
  const { start, end, path, permissions, resident, anonymous } = mapping;
  if (mapping.device) return [];
  if (path === '[vdso]') return [[start, end]];
  const fileless = isFileless(mapping);
  const onlyChanged = path.startsWith('/') && !fileless && permissions[1] !== 'w';
  const runs = (onlyChanged ? anonymous : resident) > 0 ? await touchedRuns(mapping, scan) : [];
  // Another process may have written pages that this one never touched.
  if (fileless)
    return merged(
      [...runs, ...writtenRuns(scan.tid, mapping, scan.pageSize)].sort((a, b) => a[0] - b[0]),
      0,
    );
  // A debugger identifies a program or a library by its first page.
  const isHead =
    path.startsWith('/') && !path.startsWith('/dev/') && mapping.offset === 0 && permissions[0] === 'r' && resident > 0;
  return isHead && runs[0]?.[0] !== start ? [[start, start + scan.pageSize], ...runs] : runs;
}

/** Shared memory, a memfd or a deleted file: gone with the workload. */
function isFileless({ path }: Mapping): boolean {
  return path.endsWith(' (deleted)') || path.startsWith('[anon_shmem');
}

async function touchedRuns(mapping: Mapping, { pagemap, entries, pageSize, abort }: Scan): Promise<Run[]> {
  const { start, end } = mapping;
  // Reading an untouched page of shared memory creates it, at the workload's expense.
  const gap = isFileless(mapping) || mapping.permissions[3] === 's' ? 0 : MERGE_GAP_BYTES;
  // With so little untouched, asking which pages those are would take longer than copying them.
  if (end - start - mapping.resident <= (mapping.path.startsWith('/') ? 0 : gap * 4)) return [[start, end]];
  const runs: Run[] = [];
  for (let address = start; address < end; ) {
    abort.throwIfAborted();
    const wanted = Math.min(entries.length, ((end - address) / pageSize) * 8);
    const { bytesRead } = await pagemap.read(entries, 0, wanted, (address / pageSize) * 8);
    if (bytesRead === 0) throw new Error('its page map ended early');
    for (let at = 0; at < bytesRead; at += 8, address += pageSize) {
      // The top two bits of an entry say "present" and "swapped".
      if (((entries[at + 7] as number) & 0xc0) === 0) continue;
      const last = runs.at(-1);
      if (last && address - last[1] <= gap) last[1] = address + pageSize;
      else runs.push([address, address + pageSize]);
    }
  }
  return runs;
}

function merged(runs: readonly Run[], gap: number): Run[] {
  const result: Run[] = [];
  for (const [start, end] of runs) {
    const last = result.at(-1);
    if (last && start - last[1] <= gap) last[1] = Math.max(last[1], end);
    else result.push([start, end]);
  }
  return result;
}

function toRegions(mapping: Mapping, runs: readonly Run[]): Region[] {
  const all: readonly Run[] = runs[0]?.[0] === mapping.start ? runs : [[mapping.start, mapping.start], ...runs];
  return all.map(([start, end], index) => ({
    mapping,
    start,
    size: (all[index + 1]?.[0] ?? mapping.end) - start,
    stored: end - start,
  }));
}
