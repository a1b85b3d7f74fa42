import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { ConsoleConfig } from '../core/config/custody.js';
import type { Address } from '../core/config/values.js';
import { formatAddress } from '../core/listen.js';
import { readUserText } from '../core/text.js';
import { consoleFolder } from '../recorder/orders.js';

export const DEFAULT_LISTEN: Address = { host: '127.0.0.1', port: 8070 };

/** Where a running console notes its URL. */
export const urlPath = (dataDir: string): string => join(consoleFolder(dataDir), 'url');

/** Where a command on this host finds the console. Undefined where only a running console could say, and none has. */
export function consoleUrl(dataDir: string, { listen, tls }: ConsoleConfig): string | undefined {
  const noted = (): string | undefined =>
    existsSync(urlPath(dataDir)) ? readUserText(urlPath(dataDir), "the console's address", 1024).trim() : undefined;
  const url = listen?.port ? `${tls ? 'https' : 'http'}://${formatAddress(listen)}` : noted();
  return url?.replace(/\/\/(0\.0\.0\.0|\[::\]):/, '//127.0.0.1:');
}
