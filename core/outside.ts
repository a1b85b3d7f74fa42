import { once } from 'node:events';
import { type IncomingMessage, request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { CustosError } from './errors.js';
import { readCertificates } from './pem.js';
import { readUserText } from './text.js';

const MAX_SECRET_BYTES = 64 * 1024;
export const MAX_REPLY_BYTES = 4 * 1024 * 1024;

/** Read at each use, so that it can be short-lived. */
export function readSecret(path: string): string {
  const secret = readUserText(path, 'the credential', MAX_SECRET_BYTES).trim();
  if (/^[\x21-\x7e]+$/.test(secret)) return secret;
  throw new CustosError(
    'KEY_INVALID',
    `${path}: this is not a credential. It must be one line of ASCII, without spaces.`,
  );
}

export interface Call {
  readonly url: URL;
  readonly timeoutMs: number;
  /** Makes it a POST of JSON. */
  readonly body?: string | undefined;
  readonly headers?: Record<string, string> | undefined;
  readonly tokenFile?: string | undefined;
  readonly ca?: string | undefined;
  readonly serverName?: string | undefined;
}

export interface Reply {
  readonly status: number;
  /** Undefined where the body is not JSON. */
  readonly json: unknown;
}

/** One exchange with an outside service, bounded in time and size. It follows no redirect, and its errors hold no URL. */
export async function call({ url, timeoutMs, body, headers, tokenFile, ca, serverName }: Call): Promise<Reply> {
  const secure = url.protocol === 'https:';
  const signal = AbortSignal.timeout(Math.ceil(timeoutMs));
  const request = (secure ? secureRequest : plainRequest)(url, {
    method: body === undefined ? 'GET' : 'POST',
    headers: {
      accept: 'application/json',
      ...(body !== undefined && { 'content-type': 'application/json' }),
      ...(tokenFile && { authorization: `Bearer ${readSecret(tokenFile)}` }),
      ...headers,
    },
    ...(secure && ca && { ca: readCertificates(ca) }),
    ...(serverName && { servername: serverName }),
    agent: false,
    signal,
  }).on('error', () => {});
  try {
    const [response] = (await once(request.end(body), 'response')) as [IncomingMessage];
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of response) {
      size += chunk.length;
      if (size > MAX_REPLY_BYTES) throw new Error(`the answer is longer than ${MAX_REPLY_BYTES} bytes`);
      chunks.push(chunk);
    }
    return { status: response.statusCode ?? 0, json: parseOrNot(Buffer.concat(chunks).toString()) };
  } catch (error) {
    throw signal.aborted ? new Error(`no answer within ${Math.ceil(timeoutMs)} ms`) : error;
  } finally {
    request.destroy();
  }
}

export function parseOrNot(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
