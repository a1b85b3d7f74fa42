import type { RouteConfig, Upstream } from '../../core/config/routes.js';
import type { Passage } from '../gate.js';
import { onwardHeaders, onwardQuery } from '../onward.js';
import type { Headers } from '../request/headers.js';
import { plainAddress } from '../request/proxies.js';
import type { Target } from '../request/target.js';
import { rewritePath } from '../routes.js';

/** An allowed request, as its upstream gets it. */
export interface Outgoing {
  readonly upstream: Upstream;
  readonly method: string;
  readonly path: string;
  readonly headers: Headers;
  readonly timeoutMs: number;
}

/** Undefined for a route without an upstream, which only the other entrances can use. */
export function toOutgoing({ id, judgement }: Passage): Outgoing | undefined {
  const { incoming } = judgement;
  const route = judgement.route as RouteConfig;
  const { upstream } = route;
  if (!upstream) return undefined;
  const headers = onwardHeaders(judgement, id);
  const peer = plainAddress(incoming.socket?.remoteAddress) || incoming.source;
  const earlier = headers['x-forwarded-for'];
  headers['x-forwarded-for'] = earlier === undefined ? peer : `${earlier}, ${peer}`;
  headers['x-forwarded-proto'] = incoming.scheme;
  if (headers.host) headers['x-forwarded-host'] ??= headers.host;
  if (!route.preserveHost || !headers.host) headers.host = upstream.url.host;
  const path = rewritePath(route, (judgement.target as Target).encodedPath) + onwardQuery(judgement);
  return { upstream, method: incoming.method, path, headers, timeoutMs: route.timeout };
}
