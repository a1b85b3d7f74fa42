import { once } from 'node:events';
import type { Stats } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { type Header, type Pack, pack } from 'tar-stream';
import type { Bytes } from '../../vault/seal.js';
import type { Haul, Scene } from './collector.js';

/** The workload chooses how large its files are, and must not fill the disk or the window with them. */
export const MAX_ARCHIVE_BYTES = 1024 ** 3;
const READ_BYTES = 256 * 1024;

/** A tar of a workload's files, made when the first one is added. */
export class Archive {
  readonly #name: string;
  readonly #scene: Scene;
  readonly #haul: Haul;
  #open: { pack: Pack; written: Promise<void> } | undefined;
  #bytes = 0;

  constructor(name: string, scene: Scene, haul: Haul) {
    this.#name = name;
    this.#scene = scene;
    this.#haul = haul;
  }

  /** An entry without content: a folder, a link or a device. */
  add(name: string, stat: Stats, more: Partial<Header>): Promise<void> {
    const { pack, written } = this.#start();
    const added = new Promise<void>((resolve, reject) =>
      pack
        .entry({ ...headerOf(name, stat), ...more }, (error) => (error ? reject(error) : resolve()))
        .on('error', () => {})
        .end(undefined),
    );
    return Promise.race([added, written]);
  }

  async addFile(name: string, stat: Stats, file: FileHandle): Promise<void> {
    if (this.#bytes + stat.size > MAX_ARCHIVE_BYTES) {
      this.#haul.missing.push({
        part: name,
        reason: `its ${stat.size} bytes would take ${this.#name} past ${MAX_ARCHIVE_BYTES}`,
      });
      return;
    }
    this.#bytes += stat.size;
    const { pack, written } = this.#start();
    const entry = pack.entry({ ...headerOf(name, stat), size: stat.size }).on('error', () => {});
    let short = false;
    for (let at = 0; at < stat.size; at += READ_BYTES) {
      this.#scene.abort.throwIfAborted();
      // The header has promised this size, so what cannot be read is filled with zeros.
      const chunk = Buffer.alloc(Math.min(READ_BYTES, stat.size - at));
      const read = await file.read(chunk, 0, chunk.length, at).catch(() => undefined);
      short ||= read?.bytesRead !== chunk.length;
      if (!entry.write(chunk)) await Promise.race([once(entry, 'drain'), written]);
    }
    entry.end(undefined);
    await Promise.race([once(entry, 'close'), written]);
    if (short) this.#haul.missing.push({ part: name, reason: 'part of it could not be read, and stands as zeros' });
  }

  /** Runs `fill`, and ends the archive either way. */
  async filledBy(fill: () => Promise<void>): Promise<void> {
    try {
      await fill();
    } catch (error) {
      this.#open?.pack.destroy();
      await this.#open?.written.catch(() => {});
      throw error;
    }
    this.#open?.pack.finalize();
    await this.#open?.written;
  }

  #start(): { pack: Pack; written: Promise<void> } {
    if (!this.#open) {
      const archive = pack();
      this.#open = { pack: archive, written: this.#scene.staging.write(this.#name, archive as Bytes) };
      this.#open.written.catch(() => {});
    }
    return this.#open;
  }
}

function headerOf(name: string, { mode, uid, gid, mtime }: Stats): Partial<Header> & { name: string } {
  return { name, mode: mode & 0o7777, uid, gid, mtime: new Date(Math.max(0, mtime.getTime() || 0)) };
}
