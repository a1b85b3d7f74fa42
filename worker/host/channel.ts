import { once } from 'node:events';
import { chmodSync, mkdirSync, rmSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import { socketName } from './socket-name.js';

/** JSON lines between two of Custos's own processes, over a Unix socket that only their user can reach. */
export class Channel<In, Out> {
  readonly closed: Promise<void>;
  readonly #socket: Socket;

  constructor(socket: Socket) {
    this.#socket = socket.on('error', () => {});
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()));
  }

  listen(onMessage: (message: In) => void): void {
    const lines = createInterface({ input: this.#socket }).on('error', () => {});
    lines.on('line', (line) => {
      let message: In;
      try {
        message = JSON.parse(line);
      } catch {
        this.#socket.destroy();
        return;
      }
      onMessage(message);
    });
  }

  /** The message is with the kernel when this returns, and arrives even if the sender dies next. */
  send(message: Out): void {
    if (this.#socket.writable) this.#socket.write(`${JSON.stringify(message)}\n`);
  }

  close(): void {
    this.#socket.destroySoon();
  }
}

/** Undefined where nothing listens. */
export async function dial<In, Out>(path: string): Promise<Channel<In, Out> | undefined> {
  let address: ReturnType<typeof socketName> | undefined;
  try {
    address = socketName(path);
    const socket = connect(address.name);
    await once(socket, 'connect');
    return new Channel(socket);
  } catch {
    return undefined;
  } finally {
    address?.release();
  }
}

/** The caller must hold the lock that makes it the socket's only server. Gives the way to stop listening. */
export async function answer<In, Out>(
  path: string,
  onChannel: (channel: Channel<In, Out>) => void,
): Promise<() => void> {
  makePrivateFolder(dirname(path));
  rmSync(path, { force: true });
  const address = socketName(path);
  const server = createServer((socket) => onChannel(new Channel(socket)));
  await once(server.listen(address.name), 'listening');
  return () => {
    server.close();
    address.release();
  };
}

export function makePrivateFolder(path: string): void {
  mkdirSync(dirname(path), { recursive: true });
  mkdirSync(path, { recursive: true, mode: 0o700 });
  chmodSync(path, 0o700);
}
