import type { Dispatcher } from 'undici';
import { within } from './clock.js';

export const MAX_JSON_REPLY_BYTES = 1024 * 1024;

export interface JsonRequest {
  readonly url: URL;
  readonly timeoutMs: number;
  readonly headers?: Record<string, string>;
  /** Makes it a POST. */
  readonly body?: unknown;
}

/** One JSON exchange, bounded in time and size. Redirects are not followed, and errors quote no content. */
export async function fetchJson(
  dispatcher: Dispatcher,
  { url, timeoutMs, headers, body }: JsonRequest,
): Promise<unknown> {
  const abort = new AbortController();
  const exchange = async (): Promise<unknown> => {
    const response = await dispatcher.request({
      origin: url.origin,
      path: url.pathname + url.search,
      method: body === undefined ? 'GET' : 'POST',
      headers: {
        accept: 'application/json',
        ...(body !== undefined && { 'content-type': 'application/json' }),
        ...headers,
      },
      body: body === undefined ? null : JSON.stringify(body),
      signal: abort.signal,
    });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of response.body) {
      size += chunk.length;
      if (size > MAX_JSON_REPLY_BYTES) throw new Error(`the answer is longer than ${MAX_JSON_REPLY_BYTES} bytes`);
      chunks.push(chunk);
    }
    if (response.statusCode !== 200) throw new Error(`it answered ${response.statusCode}`);
    try {
      return JSON.parse(new TextDecoder().decode(Buffer.concat(chunks)));
    } catch {
      throw new Error('the answer is not JSON');
    }
  };
  // undici heeds a signal only once it has a connection, so the limit is kept here.
  const answer = await within(timeoutMs, exchange());
  if (answer !== undefined) return answer;
  abort.abort();
  throw new Error(`no answer within ${timeoutMs} ms`);
}
