import { Agent } from 'undici';
import { within } from '../../../core/clock.js';
import type { ForwardConfig } from '../../../core/config/forward.js';
import { CustosError } from '../../../core/errors.js';
import { readCertificates } from '../../../core/pem.js';
import { readUserText } from '../../../core/text.js';

const MAX_CREDENTIALS_BYTES = 16 * 1024;

/** The URL that takes the batches. */
export class Receiver {
  readonly #config: ForwardConfig;
  readonly #agent: Agent;

  constructor(config: ForwardConfig) {
    this.#config = config;
    this.#credentials();
    this.#agent = new Agent({
      connect: { timeout: config.timeout, ...(config.ca && { ca: readCertificates(config.ca) }) },
    });
  }

  /** Gives the answer's status. Redirects are not followed, and no error quotes the URL, the credentials or the answer. */
  async post(events: readonly string[]): Promise<number> {
    const { url, body, timeout } = this.#config;
    const abort = new AbortController();
    const exchange = async (): Promise<number> => {
      const response = await this.#agent.request({
        origin: url.origin,
        path: url.pathname + url.search,
        method: 'POST',
        headers: {
          'content-type': body === 'array' ? 'application/json' : 'application/x-ndjson',
          ...this.#credentials(),
        },
        body: body === 'array' ? `[${events.join()}]` : `${events.join('\n')}\n`,
        signal: abort.signal,
      });
      await response.body.dump();
      return response.statusCode;
    };
    const status = await within(timeout, exchange());
    if (status !== undefined) return status;
    abort.abort();
    throw new Error(`no answer within ${timeout} ms`);
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  #credentials(): Record<string, string> {
    const { credentialsFile, header } = this.#config;
    if (!credentialsFile) return {};
    const value = readUserText(credentialsFile, "the receiver's credentials", MAX_CREDENTIALS_BYTES).trim();
    if (!/^[ -~]+$/.test(value))
      throw new CustosError(
        'KEY_INVALID',
        `${credentialsFile}: this must be one line of ASCII: a token, or a scheme and a token.`,
      );
    return { [header]: header === 'authorization' && !value.includes(' ') ? `Bearer ${value}` : value };
  }
}
