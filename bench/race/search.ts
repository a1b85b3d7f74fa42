import { createReadStream, readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pipeline, Readable } from 'node:stream';
import { json } from 'node:stream/consumers';
import { extract } from 'tar-stream';
import type { Bytes } from '../../vault/seal.js';
import type { SocketEntry } from '../../worker/collectors/socket-tables.js';

export interface Artifact {
  readonly artifact: string;
  read(): Bytes;
}

export interface Sought {
  readonly secret: Buffer;
  /** The socket's inode. */
  readonly connection: number | undefined;
}

const isMemory = (name: string): boolean => /^(core\.\d+|pages-\d+\.img)$/.test(name);

/** Reads to the end even once it has found it, since a master's last bytes are what vouch for it. */
async function holds(bytes: Bytes, needle: Buffer): Promise<boolean> {
  let [found, tail] = [false, Buffer.alloc(0)];
  for await (const given of bytes) {
    const chunk = Buffer.from(given.buffer, given.byteOffset, given.length);
    const seam = Buffer.concat([tail, chunk.subarray(0, needle.length)]);
    found ||= seam.includes(needle) || chunk.includes(needle);
    tail = Buffer.from((chunk.length > needle.length ? chunk : seam).subarray(-needle.length));
  }
  return found;
}

async function* unpacked(artifacts: readonly Artifact[]): AsyncGenerator<Artifact> {
  for (const each of artifacts) {
    if (each.artifact !== 'checkpoint.tar') yield each;
    else
      for await (const entry of pipeline(Readable.from(each.read()), extract(), () => {})) {
        yield { artifact: basename(entry.header.name), read: () => entry as Bytes };
        entry.resume();
      }
  }
}

async function listsConnection(sockets: Bytes, inode: number | undefined): Promise<boolean> {
  const listed = (await json(sockets).catch(() => undefined)) as { sockets: SocketEntry[] } | undefined;
  return listed?.sockets.some((each) => each.inode === inode && each.state === 'established') ?? false;
}

/** The secret counts only in captured memory, and the connection only as an established socket. */
export async function search(artifacts: readonly Artifact[], sought: Sought): Promise<Record<keyof Sought, boolean>> {
  const found = { secret: false, connection: false };
  for await (const { artifact, read } of unpacked(artifacts)) {
    if (isMemory(artifact)) found.secret = (await holds(read(), sought.secret)) || found.secret;
    else if (artifact === 'sockets.json') found.connection ||= await listsConnection(read(), sought.connection);
    // CRIU writes such an image for each connected TCP socket.
    else found.connection ||= artifact === `tcp-stream-${sought.connection?.toString(16)}.img`;
  }
  return found;
}

/** Whether it is in any artifact at all: files, arguments and the environment are among them. */
export async function isAnywhere(artifacts: readonly Artifact[], secret: Buffer): Promise<boolean> {
  for (const { read } of artifacts) if (await holds(read(), secret)) return true;
  return false;
}

export function imagesIn(folder: string): Artifact[] {
  return readdirSync(folder).map((artifact) => ({ artifact, read: () => createReadStream(join(folder, artifact)) }));
}
