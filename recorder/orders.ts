import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { writeDurably } from '../core/durable.js';
import { readUserFile } from '../core/text.js';
import { readVerifierKey, type Signer, signNote } from './keys.js';
import { openNote } from './verify/note.js';

export const CONSOLE = 'console';
const HEADING = 'custos/upkeep/v1';
const MAX_ORDER_BYTES = 256 * 1024;

const count = z.number().int().min(0);
const orderSchema = z.object({
  /** The log that it is for. */
  origin: z.string(),
  /** Write a record at least this often, so that silence means something. */
  heartbeatMs: z.number().min(100),
  /** Close the open segment if it began before this record, so that a quiet log ages too. */
  closeBefore: count,
  expire: z.array(z.object({ first: count, end: count })),
  /** After this time, in milliseconds, `expire` is void: a legal hold may have been placed since. */
  until: z.number(),
});

/** What the console, which alone knows retention and legal holds, asks of a log's writer, which alone may change it. */
export type Order = z.output<typeof orderSchema>;

export const consoleFolder = (dataDir: string): string => join(dataDir, CONSOLE);
export const orderPath = (dataDir: string, writer: string): string => join(consoleFolder(dataDir), `${writer}.order`);

/** Where a replica keeps the order that came through NATS. */
export const relayedOrderPath = (logFolder: string): string => join(logFolder, 'order');

export async function writeOrder(dataDir: string, writer: string, order: Order, signer: Signer): Promise<void> {
  mkdirSync(consoleFolder(dataDir), { recursive: true });
  await writeDurably(orderPath(dataDir, writer), signNote(`${HEADING}\n${JSON.stringify(order)}\n`, signer), 0o644);
}

/** For when the console's key has changed. It writes new ones at its next start. */
export function removeOrders(dataDir: string): void {
  const folder = consoleFolder(dataDir);
  for (const name of existsSync(folder) ? readdirSync(folder) : [])
    if (name.endsWith('.order')) rmSync(join(folder, name));
}

/** Throws unless the console has signed it. */
export function readOrder(path: string, keysDir: string): Order {
  const opened = openNote(readUserFile(path, 'the order', MAX_ORDER_BYTES).toString(), [
    readVerifierKey(keysDir, CONSOLE),
  ]);
  if ('problem' in opened) throw new Error(`${path}: ${opened.problem}`);
  const [heading, json = ''] = opened.text.split('\n');
  if (heading !== HEADING) throw new Error(`${path}: this is not an order`);
  return orderSchema.parse(JSON.parse(json));
}
