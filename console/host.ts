import { chmodSync, existsSync, lstatSync, mkdirSync, readdirSync, statSync } from 'node:fs';
import { createServer, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { join } from 'node:path';
import type { ConsoleConfig } from '../core/config/custody.js';
import type { Config } from '../core/config/load.js';
import { codeOf } from '../core/errors.js';
import { formatAddress, listenOn } from '../core/listen.js';
import type { Logger } from '../core/logger.js';
import { readKeyPair } from '../core/pem.js';
import { openPassages, requirePassage, shareWithGroup } from '../core/sharing.js';
import { become, handOver, isRoot, lookUpUser } from '../core/users.js';
import { archiveFolder } from '../engines/archive.js';
import { isCopy } from '../recorder/copy.js';
import { CONSOLE, consoleFolder } from '../recorder/orders.js';
import { listWriters, logFolder } from '../recorder/read.js';
import { vaultFolder } from '../vault/disk.js';
import { DEFAULT_LISTEN } from './address.js';

const REQUEST_MS = 30_000;
/** A download that nobody reads holds a decrypted stream open. */
const IDLE_MS = 10 * 60_000;
const MAX_CONNECTIONS = 1000;

/** Binds the console's port. Without a `listen` it takes any free one if the usual one is taken. */
export async function bind({ listen, tls }: ConsoleConfig, logger: Logger): Promise<{ server: Server; url: string }> {
  const limits = { headersTimeout: REQUEST_MS, requestTimeout: REQUEST_MS, maxHeaderSize: 32 * 1024 };
  const server = tls ? createTlsServer({ ...readKeyPair(tls.cert, tls.key), ...limits }) : createServer(limits);
  Object.assign(server, { maxConnections: MAX_CONNECTIONS, timeout: IDLE_MS });
  const address = await listenOn(server, listen ?? DEFAULT_LISTEN, 'console.listen').catch((error: Error) => {
    if (listen || codeOf(error.cause) !== 'EADDRINUSE') throw error;
    logger.warn(`port ${DEFAULT_LISTEN.port} is taken, so the console takes another: set console.listen`);
    return listenOn(server, { ...DEFAULT_LISTEN, port: 0 }, 'console.listen');
  });
  return { server, url: `${tls ? 'https' : 'http'}://${formatAddress(address)}` };
}

/** Keys are read and the port is bound by now. It keeps the groups by which it reads the other logs and reaches the vault. */
export function leaveRoot(config: Config, { user: name }: ConsoleConfig, logger: Logger): void {
  const { dataDir, gateway, worker } = config;
  if (!isRoot()) return;
  if (name === undefined) {
    logger.warn('the console faces the network and runs as root: set console.user');
    return;
  }
  const [user, vault] = [lookUpUser(name), vaultFolder(dataDir)];
  for (const folder of [
    logFolder(dataDir, CONSOLE),
    consoleFolder(dataDir),
    ...listWriters(dataDir)
      .map((writer) => logFolder(dataDir, writer))
      .filter(isCopy),
    join(dataDir, 'index'),
    join(dataDir, 'forward'),
  ])
    handOver(folder, user);
  // It makes a folder there for each replica that joins.
  if (config.queue.nats) handOver(join(dataDir, 'logs'), user);
  if (config.queue.nats && !gateway) handOver(archiveFolder(dataDir), user);
  mkdirSync(vault, { recursive: true });
  for (const folder of [vault, ...readdirSync(vault).map((incident) => join(vault, incident))]) {
    shareWithGroup(folder);
    if (lstatSync(folder).isDirectory()) chmodSync(folder, 0o770);
  }
  const folders = [
    vault,
    archiveFolder(dataDir),
    ...listWriters(dataDir).map((writer) => logFolder(dataDir, writer)),
  ].filter(existsSync);
  for (const folder of [...folders, join(dataDir, 'imports')]) shareWithGroup(folder);
  openPassages(config);
  const groups = folders.map((folder) => statSync(folder).gid);
  // Their logs may not have begun yet.
  if (gateway?.user !== undefined) groups.push(lookUpUser(gateway.user).gid);
  if (worker || (gateway && gateway.user === undefined)) groups.push(process.getgid?.() as number);
  become(user, [...new Set(groups)]);
  requirePassage(dataDir, 'console.user');
}
