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

export interface Recovered {
  /** In captured memory. */
  secret: boolean;
  connection: boolean;
  /** The secret is in something other than memory, which would spoil the trial. */
  elsewhere: boolean;
}

const isMemory = (name: string): boolean => /^(core\.\d+|pages-\d+\.img)$/.test(name);

/** Reads to the end even once it has found it, since a master's last bytes are what vouch for it. */
export async function holds(bytes: Bytes, needle: Buffer): Promise<boolean> {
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
      for await (const entry of pipeline(Readable.from(each.read()), extract(), () => {}))
        yield { artifact: basename(entry.header.name), read: () => entry as Bytes };
  }
}

async function listsConnection(sockets: Bytes, inode: number | undefined): Promise<boolean> {
  const listed = (await json(sockets).catch(() => undefined)) as { sockets: SocketEntry[] } | undefined;
  return listed?.sockets.some((each) => each.inode === inode && each.state === 'established') ?? false;
}

export async function search(artifacts: readonly Artifact[], { secret, connection }: Sought): Promise<Recovered> {
  const found = { secret: false, connection: false, elsewhere: false };
  for await (const { artifact, read } of unpacked(artifacts)) {
    if (await holds(read(), secret)) found[isMemory(artifact) ? 'secret' : 'elsewhere'] = true;
    // CRIU writes such an image for each connected TCP socket.
    found.connection ||= artifact === `tcp-stream-${connection?.toString(16)}.img`;
    found.connection ||= artifact === 'sockets.json' && (await listsConnection(read(), connection));
  }
  return found;
}

export function imagesIn(folder: string): Artifact[] {
  return readdirSync(folder).map((artifact) => ({ artifact, read: () => createReadStream(join(folder, artifact)) }));
}
