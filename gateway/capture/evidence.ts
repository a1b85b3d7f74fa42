import { formatTime } from '../../core/clock.js';
import { CARDS_ONLY } from '../../core/mask.js';
import type { Stamp } from '../../recorder/encode.js';
import type { Decision } from '../../recorder/entries/gateway.js';
import type { Judgement } from '../judge.js';
import type { Headers } from '../request/headers.js';
import type { BodyTap } from './body.js';
import { maskHeaders, maskTokens, maskUrl } from './mask.js';
import type { RecentRequest } from './sessions.js';

export interface ResponseFacts {
  readonly status: number;
  readonly headers: Headers;
  readonly time: number;
}

export interface Observed {
  readonly judgement: Judgement;
  readonly stamp: Stamp;
  readonly decision: Decision;
  readonly recent: readonly RecentRequest[];
  readonly tokenHeader: string;
  readonly requestBody: BodyTap | undefined;
  readonly responseBody: BodyTap | undefined;
  readonly tlsSecrets: readonly string[] | undefined;
  readonly port: number | undefined;
}

/** One line of a `requests.jsonl` artifact. `finished` is false for an exchange that was still going on. */
export function describeExchange(observed: Observed, response: ResponseFacts | undefined, finished: boolean): string {
  const { judgement, stamp, decision, tokenHeader } = observed;
  const { incoming, authentication, route } = judgement;
  const [masker, regulated] = [route?.masker ?? CARDS_ONLY, route?.classKey !== undefined];
  const head = JSON.stringify({ decision: stamp.id, time: stamp.time });
  const fields = JSON.stringify({ ...decision, type: undefined });
  const rest = JSON.stringify({
    claims: masker.value(authentication.identity?.principal.claims),
    request: {
      method: incoming.method,
      target: masker.path(maskUrl(incoming.target)),
      scheme: incoming.scheme,
      protocol: incoming.protocol,
      port: observed.port,
      headers: masker.value(maskHeaders(incoming.headers, tokenHeader)),
      body: observed.requestBody?.read(incoming.headers, masker, regulated),
    },
    response: response && {
      status: response.status,
      afterMs: Math.round((response.time - judgement.time) * 1000) / 1000,
      headers: masker.value(maskHeaders(response.headers, tokenHeader)),
      body: observed.responseBody?.read(response.headers, masker, regulated),
    },
    finished,
    recent: observed.recent.map(({ decision, time, action, resource, verdict, status }) => ({
      decision,
      time: formatTime(time),
      action,
      resource,
      verdict,
      status,
    })),
    tlsSecrets: observed.tlsSecrets,
  });
  // Joined as text, since V8 is slow to add to a spread. A claim can hold another token.
  return maskTokens(`${head.slice(0, -1)},${fields.slice(1, -1)},${rest.slice(1)}`);
}
