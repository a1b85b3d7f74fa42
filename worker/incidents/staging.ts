import { createReadStream, lstatSync, mkdirSync, readdirSync } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { pack } from 'tar-stream';
import { freeBytes } from '../../core/durable.js';
import { CustosError, unlessMissing } from '../../core/errors.js';
import type { Bytes } from '../../vault/seal.js';

const READ_BYTES = 1024 * 1024;
const SPACE_CHECK_BYTES = 1024 * 1024;

export const stagingRoot = (dataDir: string): string => join(dataDir, 'staging');

/** A staged file that stops growing at the free-space floor, which is kept for the logs. */
export interface StagedFile {
  /** At `position`, or after what was written before. */
  write(bytes: Uint8Array, position?: number): Promise<void>;
  close(): Promise<void>;
}

/**
 * An incident's plain artifacts, between their collection and their sealing. Each file is one
 * artifact, and each folder `NAME` becomes `NAME.tar`. Only the worker's user can read them.
 */
export class Staging {
  readonly folder: string;
  readonly #minFree: number;
  #written = 0;
  #unchecked = 0;

  constructor(dataDir: string, incident: string, minFree: number) {
    this.folder = join(stagingRoot(dataDir), incident);
    this.#minFree = minFree;
  }

  /** The path for an entry that another program will write. */
  reserve(name: string): string {
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    return join(this.folder, name);
  }

  /** Throws if `bytes` more would cross the floor. All that is staged counts twice, since sealing may need as much again. */
  checkRoom(bytes: number): void {
    if (freeBytes(this.reserve('.')) - 2 * bytes - this.#written >= this.#minFree) return;
    throw new CustosError('CAPTURE_FAILED', 'the disk is down to worker.budget.minFree');
  }

  async create(name: string): Promise<StagedFile> {
    const file: FileHandle = await open(this.reserve(name), 'wx', 0o600);
    let end = 0;
    return {
      write: async (bytes, position = end) => {
        end = Math.max(end, position + bytes.length);
        this.#unchecked += bytes.length;
        if (this.#unchecked >= SPACE_CHECK_BYTES) {
          this.checkRoom(bytes.length);
          this.#unchecked = 0;
        }
        this.#written += bytes.length;
        for (let done = 0; done < bytes.length; )
          done += (await file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
      },
      close: () => file.close(),
    };
  }

  async write(name: string, content: Iterable<Uint8Array> | Bytes): Promise<void> {
    const file = await this.create(name);
    try {
      for await (const chunk of content) await file.write(chunk);
    } finally {
      await file.close();
    }
  }

  writeJson(name: string, value: unknown): Promise<void> {
    return this.write(name, [Buffer.from(`${JSON.stringify(value, null, 1)}\n`)]);
  }

  /** The artifacts that are here, smallest first. */
  list(): Staged[] {
    const entries = unlessMissing(() => readdirSync(this.folder, { withFileTypes: true })) ?? [];
    return entries
      .map((entry): Staged => {
        const path = join(this.folder, entry.name);
        const remove = (): Promise<void> => rm(path, { recursive: true, force: true });
        if (!entry.isDirectory())
          return {
            artifact: entry.name,
            size: lstatSync(path).size,
            read: () => createReadStream(path, { highWaterMark: READ_BYTES }),
            remove,
          };
        const size = namesUnder(path).reduce((sum, name) => sum + lstatSync(join(path, name)).size, 0);
        return { artifact: `${entry.name}.tar`, size, read: () => tarOf(path), remove };
      })
      .sort((a, b) => a.size - b.size);
  }

  remove(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }
}

export interface Staged {
  readonly artifact: string;
  readonly size: number;
  read(): Bytes;
  remove(): Promise<void>;
}

function namesUnder(folder: string): string[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).sort();
}

function tarOf(folder: string): Bytes {
  const archive = pack();
  const fill = async (): Promise<void> => {
    for (const name of namesUnder(folder)) {
      const stat = lstatSync(join(folder, name));
      const header = { mode: stat.mode & 0o777, mtime: stat.mtime };
      if (stat.isDirectory()) archive.entry({ ...header, name: `${name}/`, type: 'directory' });
      else if (stat.isFile())
        await pipeline(
          createReadStream(join(folder, name), { highWaterMark: READ_BYTES }),
          archive.entry({ ...header, name, size: stat.size }),
        );
    }
    archive.finalize();
  };
  fill().catch((error: Error) => archive.destroy(error));
  return archive as Bytes;
}
