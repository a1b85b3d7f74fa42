import { codeOf, messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import type { Passage } from '../gate.js';
import type { Metrics } from '../metrics.js';
import { type Refusal, refusal } from '../refusal.js';

const CAUSES = {
  'upstream-timeout': [504, 'the upstream did not answer in time'],
  'upstream-refused': [502, 'the upstream refused the connection'],
  'upstream-unreachable': [502, 'the upstream cannot be found or reached'],
  'upstream-tls': [502, 'the TLS handshake with the upstream failed, or its certificate is not trusted'],
  'upstream-closed': [502, 'the upstream closed the connection without a whole answer'],
  'upstream-invalid': [502, "the upstream's answer cannot be relayed"],
  'no-upstream': [502, 'this route has no upstream'],
  'client-timeout': [408, 'the request body stopped arriving'],
} as const;

export type Cause = keyof typeof CAUSES;

export function causeOf(error: unknown): Cause {
  const code = codeOf(error) ?? '';
  if (/^(UND_ERR_CONNECT_TIMEOUT|ETIMEDOUT)$/.test(code)) return 'upstream-timeout';
  if (code === 'ECONNREFUSED') return 'upstream-refused';
  if (/^(ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH)$/.test(code)) return 'upstream-unreachable';
  if (/CERT|TLS|SSL|SIGNATURE|ISSUER|^EPROTO$|^INVALID_(CA|PURPOSE)$/.test(code)) return 'upstream-tls';
  if (/^(UND_ERR_SOCKET|ECONNRESET|EPIPE|UND_ERR_RES_CONTENT_LENGTH_MISMATCH)$/.test(code)) return 'upstream-closed';
  return 'upstream-invalid';
}

/** Gives the reply for a request that the upstream did not answer, having counted and logged it. */
export type ReportFailure = (passage: Passage, cause: Cause, error?: unknown) => Refusal;

export function failureReporter(metrics: Metrics, logger: Logger): ReportFailure {
  return ({ id, judgement, exchange }, cause, error) => {
    const [status, message] = CAUSES[cause];
    metrics.upstreamFailures.inc({ cause });
    const detail = error === undefined ? '' : `: ${messageOf(error)}`;
    logger.warn({ decision: id, upstream: judgement.route?.upstream?.url.origin, cause }, message + detail);
    const made = refusal(status, cause, message, id);
    exchange?.responded(status, made.headers);
    return made;
  };
}
