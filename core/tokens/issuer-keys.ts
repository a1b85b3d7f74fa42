import { setTimeout as delay } from 'node:timers/promises';
import { createLocalJWKSet, type JSONWebKeySet, type JWTVerifyGetKey } from 'jose';
import { Agent } from 'undici';
import type { IssuerConfig } from '../config/identity.js';
import { messageOf } from '../errors.js';
import type { Logger } from '../logger.js';
import { readCertificates } from '../pem.js';
import { discoverJwks, FETCH_TIMEOUT_MS, fetchJwks, readJwks } from './jwks.js';

/** Tokens with made-up key ids cannot make the gateway ask an issuer more often than this. */
export const MIN_FETCH_GAP_MS = 1000;

/** One version of an issuer's keys. A new object means that the keys changed. */
export interface KeySet {
  readonly json: string;
  readonly find: JWTVerifyGetKey;
}

/** An issuer's signing keys, kept fresh. Those already known stay in use while the issuer cannot be reached. */
export class IssuerKeys {
  current: KeySet | undefined;
  readonly #config: IssuerConfig;
  readonly #logger: Logger;
  readonly #agent: Agent;
  readonly #timer: NodeJS.Timeout;
  #fetching: Promise<void> | undefined;
  #lastFetch = Number.NEGATIVE_INFINITY;
  #failing = false;
  #closed = false;

  /** `known` carries keys over a reload. */
  constructor(config: IssuerConfig, logger: Logger, known?: KeySet) {
    this.#config = config;
    this.#logger = logger;
    this.current = known;
    if (typeof config.jwks === 'string') this.#adopt(readJwks(config.jwks));
    this.#agent = new Agent({
      connect: { timeout: FETCH_TIMEOUT_MS, ...(config.ca && { ca: readCertificates(config.ca) }) },
    });
    this.#timer = setInterval(() => void this.refresh(), config.refresh).unref();
  }

  /** Looks for new keys. Callers that overlap share one fetch, and wait for it if the last was just now. */
  refresh(): Promise<void> {
    this.#fetching ??= this.#fetch().finally(() => {
      this.#fetching = undefined;
    });
    return this.#fetching;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#timer);
    await this.#agent.destroy();
  }

  async #fetch(): Promise<void> {
    const { issuer, jwks } = this.#config;
    const gap = typeof jwks === 'string' ? MIN_FETCH_GAP_MS / 10 : MIN_FETCH_GAP_MS;
    const wait = this.#lastFetch + gap - performance.now();
    if (wait > 0) await delay(wait);
    this.#lastFetch = performance.now();
    try {
      if (typeof jwks === 'string') this.#adopt(readJwks(jwks));
      else this.#adopt(await fetchJwks(this.#agent, jwks ?? (await discoverJwks(this.#agent, issuer))));
      this.#failing = false;
    } catch (error) {
      const outcome = this.current ? 'the known ones stay in use' : 'its tokens get 503 meanwhile';
      if (!this.#failing && !this.#closed)
        this.#logger.warn(`cannot get the keys of ${issuer}, so ${outcome}: ${messageOf(error)}`);
      this.#failing = true;
    }
  }

  #adopt(set: JSONWebKeySet): void {
    const json = JSON.stringify(set);
    if (json !== this.current?.json) this.current = { json, find: createLocalJWKSet(set) };
  }
}
