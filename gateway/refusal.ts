import { STATUS_CODES } from 'node:http';
import type { Denial, DenialKind, Judgement } from './judge.js';
import { addHeaders, type Headers } from './request/headers.js';

export const DECISION_HEADER = 'custos-decision';
/** Stands for the id where the log could not be written. */
export const UNRECORDED = 'unrecorded';

/** A reply that Custos makes itself. */
export interface Refusal {
  readonly status: number;
  readonly headers: Headers;
  readonly body: string;
}

export function refusal(
  status: number,
  error: string,
  message: string,
  decision: string,
  headers: Headers = {},
): Refusal {
  return {
    status,
    headers: {
      'content-type': 'application/json',
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
      ...headers,
      [DECISION_HEADER]: decision,
    },
    body: `${JSON.stringify({ error, message, decision })}\n`,
  };
}

export const LOG_UNWRITABLE: Refusal = refusal(
  503,
  'log-unwritable',
  'the request cannot be recorded, so it is not served',
  UNRECORDED,
  {
    'retry-after': '1',
  },
);

/** The client is not told why: it may be the intruder. */
export function heldRefusal(decision: string, retryAfterMs: number): Refusal {
  return refusal(503, 'unavailable', 'the service cannot take this request at the moment', decision, {
    'retry-after': String(Math.max(1, Math.ceil(retryAfterMs / 1000))),
  });
}

/** What a client is told. Why a policy denied or failed is for the log alone. */
const TOLD: Record<DenialKind, (denial: Denial) => [error: string, message: string, headers?: Headers]> = {
  malformed: ({ detail = '' }) => ['malformed', detail],
  'no-route': () => ['no-route', 'no route matches this request'],
  'no-websocket': () => ['no-websocket', 'this route does not allow WebSockets'],
  'no-credentials': () => ['no-credentials', 'this route needs credentials', { 'www-authenticate': 'Bearer' }],
  'bad-credentials': ({ detail = '' }) => [
    'bad-credentials',
    detail,
    { 'www-authenticate': 'Bearer error="invalid_token"' },
  ],
  revoked: () => [
    'revoked',
    'these credentials have been revoked',
    { 'www-authenticate': 'Bearer error="invalid_token"' },
  ],
  'issuer-unavailable': () => [
    'issuer-unavailable',
    'the token cannot be checked at the moment',
    { 'retry-after': '1' },
  ],
  policy: () => ['forbidden', 'the policy does not allow this request'],
  'policy-error': () => ['forbidden', 'the policy does not allow this request'],
};

export function refusalFor({ answer }: Judgement, denial: Denial, decision: string): Refusal {
  const [error, message, headers] = TOLD[denial.kind](denial);
  const made = refusal(denial.status, error, message, decision, headers);
  const edits = answer?.edits;
  if (!edits) return made;
  if (edits.body !== undefined) made.headers['content-type'] = 'text/plain; charset=utf-8';
  return { ...made, headers: addHeaders(made.headers, edits.headers, true), body: edits.body ?? made.body };
}

/** A response head as bytes, for a socket that Node's HTTP server has let go of. */
export function formatHead(status: number, headers: Headers): Buffer {
  const lines = Object.entries(headers).flatMap(([name, values]) =>
    [values].flat().map((value) => `${name}: ${value}\r\n`),
  );
  return Buffer.from(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n${lines.join('')}\r\n`, 'latin1');
}

export function formatRefusal({ status, headers, body }: Refusal): Buffer {
  const head = formatHead(status, {
    ...headers,
    'content-length': String(Buffer.byteLength(body)),
    connection: 'close',
  });
  return Buffer.concat([head, Buffer.from(body)]);
}
