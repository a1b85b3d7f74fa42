import type { IncomingHttpHeaders } from 'node:http';
import type { Callers } from '../../core/config/callers.js';

export interface Asked {
  readonly body: Buffer;
  readonly headers: IncomingHttpHeaders;
  readonly query: URLSearchParams;
  /** The client certificate's name, where that is what let it in. */
  readonly caller: string | undefined;
}

export interface Answer {
  readonly status: number;
  readonly json: object;
  readonly headers?: Record<string, string>;
}

/** One route of the worker's API. None is open to all. */
export interface Endpoint {
  readonly callers: Callers;
  readonly maxBytes: number;
  serve(asked: Asked): Promise<Answer>;
  /** Hears of a request that never reached `serve`. */
  refused(reason: 'unauthenticated' | 'too-large', problem: string): void;
}

export function problem(status: number, error: string, message: string): Answer {
  return { status, json: { error, message }, headers: status === 429 || status === 503 ? { 'retry-after': '1' } : {} };
}
