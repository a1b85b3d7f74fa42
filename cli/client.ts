import { createWriteStream, lstatSync, rmSync, writeFileSync } from 'node:fs';
import { link, rename, rm } from 'node:fs/promises';
import { basename } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { type Dispatcher, request } from 'undici';
import { consoleUrl } from '../console/address.js';
import { loadPart } from '../core/config/load.js';
import { custodySchema } from '../core/config/schema.js';
import { parseHttpUrl } from '../core/config/values.js';
import { CustosError, codeOf, messageOf } from '../core/errors.js';
import { ID_PATTERN, newId } from '../core/ids.js';
import { type Bytes, type Digest, measure } from '../vault/seal.js';
import type { Common } from './output.js';
import { Progress } from './progress.js';

/** A large master is checked before its first byte comes. */
const WAIT_MS = 10 * 60_000;

/** The console's no. */
export class Refused extends CustosError {
  readonly rule: string;

  constructor(rule: string, message: string) {
    super(rule === 'malformed' ? 'USAGE' : rule === 'damaged' ? 'EVIDENCE_DAMAGED' : 'REFUSED', message);
    this.rule = rule;
  }
}

export interface Client {
  /** A POST if it has a body. It throws a refusal. */
  send(path: string, body?: object): Promise<Dispatcher.ResponseData>;
  json<T>(path: string, body?: object): Promise<T>;
}

function findConsole(file: string): string {
  const given = process.env.CUSTOS_CONSOLE;
  if (given) {
    const url = parseHttpUrl(given);
    if (url) return url.href.replace(/\/$/, '');
    throw new CustosError('USAGE', 'CUSTOS_CONSOLE must be a URL, as in https://console.example:8070.');
  }
  const config = loadPart(file, custodySchema);
  if (!config.console)
    throw new CustosError(
      'CONFIG_INVALID',
      `${file} has no console. Add "console: {}", or set CUSTOS_CONSOLE to the URL of one.`,
    );
  const url = consoleUrl(config.dataDir, config.console);
  if (url) return url;
  throw new CustosError(
    'CONSOLE_UNREACHABLE',
    'The console is not running. Start it with "custos up" or "custos console".',
  );
}

function readToken(): string {
  const token = process.env.CUSTOS_TOKEN?.trim() ?? '';
  if (/^[!-~]+$/.test(token)) return token;
  const cure =
    'Set it to a token of your identity provider, or run: export CUSTOS_TOKEN=$(custos token NAME --role ROLE)';
  throw new CustosError('REFUSED', `CUSTOS_TOKEN ${token ? 'is not a token' : 'is not set'}. ${cure}`);
}

/** The console that `CUSTOS_CONSOLE` or the configuration names, as the person in `CUSTOS_TOKEN`. */
export function connect({ config }: Common, { anonymous = false } = {}): Client {
  const base = findConsole(config);
  const authorization = anonymous ? {} : { authorization: `Bearer ${readToken()}` };
  const send = async (path: string, body?: object): Promise<Dispatcher.ResponseData> => {
    const response = await request(base + path, {
      method: body ? 'POST' : 'GET',
      headers: { ...authorization, ...(body && { 'content-type': 'application/json' }) },
      body: body ? JSON.stringify(body) : null,
      headersTimeout: WAIT_MS,
    }).catch((error: unknown) => {
      const cure = 'Start it with "custos up" or "custos console", or set CUSTOS_CONSOLE to its URL.';
      throw new CustosError(
        'CONSOLE_UNREACHABLE',
        `The console at ${base} cannot be reached: ${messageOf(error)}. ${cure}`,
      );
    });
    if (response.statusCode < 300) return response;
    const { rule, message } = ((await response.body.json().catch(() => null)) ?? {}) as Record<
      string,
      string | undefined
    >;
    if (rule && message) throw new Refused(rule, message);
    throw new CustosError(
      'CONSOLE_UNREACHABLE',
      `${base} answered ${response.statusCode}, and is not a console. Check its address.`,
    );
  };
  return { send, json: async <T>(path: string, body?: object) => (await (await send(path, body)).body.json()) as T };
}

/** An id as part of a path. */
export function checkedId(id: string, what: 'an incident' | 'a request'): string {
  if (ID_PATTERN.test(id)) return id;
  const lists = what === 'an incident' ? 'incidents' : 'access list';
  throw new CustosError('USAGE', `"${id}" is not the id of ${what}. "custos ${lists}" lists them.`);
}

const draftOf = (path: string): string => `${path}.${newId(Date.now())}.part`;

/** Call it before a download that uses an approval up. It writes a draft, since only that shows that one can be. */
export function requireRoomFor(file: string): void {
  if (file === '' || file.endsWith('/'))
    throw new CustosError('USAGE', `--out takes the name of a file, not "${file}".`);
  const draft = draftOf(file);
  try {
    writeFileSync(draft, '', { flag: 'wx', mode: 0o600 });
  } catch (error) {
    throw new CustosError(
      'USAGE',
      `${file} cannot be written (${codeOf(error)}). Choose a folder that exists and is yours.`,
    );
  }
  rmSync(draft);
  if (lstatSync(file, { throwIfNoEntry: false }))
    throw new CustosError('USAGE', `${file} already exists. Choose another name.`);
}

async function* shown(response: Dispatcher.ResponseData, what: string): Bytes {
  const progress = new Progress();
  let done = 0;
  try {
    for await (const chunk of response.body) {
      done += chunk.length;
      progress.show(`${what}, bytes`, done, () => Number(response.headers['content-length']) || 0);
      yield chunk;
    }
  } finally {
    progress.clear();
  }
}

/** Saves a download as a private file, which appears only once it is whole and, with `expected`, right. */
export async function save(response: Dispatcher.ResponseData, path: string, expected?: Digest): Promise<Digest> {
  const [draft, { bytes, digest }] = [draftOf(path), measure(shown(response, basename(path)))];
  try {
    await pipeline(bytes, createWriteStream(draft, { flags: 'wx', mode: 0o600 })).catch((error: unknown) => {
      if (!/^(UND_ERR|ECONNRESET)/.test(codeOf(error) ?? '')) throw error;
      const why = "The evidence is damaged, the grant has ended or the connection broke: the console's log says which.";
      throw new CustosError('EVIDENCE_DAMAGED', `${path}: the download was cut short, and is not kept. ${why}`);
    });
    const got = digest();
    if (expected && got.sha256 !== expected.sha256)
      throw new CustosError(
        'EVIDENCE_DAMAGED',
        `${path}: this does not match the hash recorded at capture, and is not kept.`,
      );
    // A link, unlike a rename, replaces nothing. Some file systems have none.
    await link(draft, path).catch((error: unknown) =>
      codeOf(error) === 'EEXIST' ? Promise.reject(error) : rename(draft, path),
    );
    return got;
  } finally {
    await rm(draft, { force: true });
  }
}
