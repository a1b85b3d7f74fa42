import { once } from 'node:events';
import { chownSync, lstatSync, mkdirSync, rmSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { dirname } from 'node:path';
import { CustosError, messageOf } from '../../core/errors.js';
import { lookUpUser } from '../../core/users.js';
import { dial } from '../host/channel.js';
import { socketName } from '../host/socket-name.js';
import { type LineSink, Lines } from './lines.js';

export const MAX_WRITERS = 64;

/** Takes lines on a Unix stream socket. Its owner is the one who may write: that is its authentication. Gives the way to stop. */
export async function listenForLines(
  path: string,
  owner: string | undefined,
  field: string,
  sink: LineSink,
): Promise<() => void> {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    const lines = new Lines(sink);
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    socket.on('data', (chunk: Buffer) => void lines.push(chunk));
  });
  server.maxConnections = MAX_WRITERS;
  try {
    mkdirSync(dirname(path), { recursive: true });
    await clear(path);
    const { name, release } = socketName(path);
    // It must be private from its first moment, and binding is done before `listen` returns.
    const mask = process.umask(0o177);
    const listening = once(server.listen(name), 'listening');
    process.umask(mask);
    await listening;
    server.once('close', release);
    if (owner !== undefined) chownSync(path, lookUpUser(owner).uid, -1);
  } catch (error) {
    server.close();
    throw new CustosError('LISTEN_FAILED', `${field}: cannot listen on ${path}: ${messageOf(error)}.`, error);
  }
  return () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
}

/** Only a socket that an earlier run left is removed. */
async function clear(path: string): Promise<void> {
  const stat = lstatSync(path, { throwIfNoEntry: false });
  if (!stat) return;
  if (!stat.isSocket()) throw new Error('something other than a socket is there. Choose another path, or use "file"');
  const other = await dial(path);
  other?.close();
  if (other) throw new Error('another program listens there. Choose another path');
  rmSync(path);
}
