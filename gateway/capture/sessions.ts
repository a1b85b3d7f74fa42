import { LRUCache } from 'lru-cache';
import { sourceNetwork } from '../../core/addresses.js';
import type { Identity } from '../../core/tokens/identity.js';
import type { Judgement } from '../judge.js';

export const MAX_SESSIONS = 10_000;
export const RECENT_REQUESTS = 20;
const MAX_RECENT_PATH = 256;

export function sourceKey({ incoming }: Judgement): string {
  return sourceNetwork(incoming.source);
}

/** The principal or, for a caller without one, the source. */
export function identityKey(judgement: Judgement): string {
  const principal = judgement.authentication.identity?.principal;
  return principal ? `${principal.iss}\n${principal.sub}` : sourceKey(judgement);
}

const sessionKeys = new WeakMap<Identity, string>();

/** The token's session or, without one, the identity. A key is kept, since a new string would have to be hashed anew. */
function sessionKey(judgement: Judgement): string {
  const { identity } = judgement.authentication;
  let key = identity && sessionKeys.get(identity);
  if (key !== undefined) return key;
  key = `${identityKey(judgement)}\n${identity?.session ?? ''}`;
  if (identity) sessionKeys.set(identity, key);
  return key;
}

export interface RecentRequest {
  readonly decision: string;
  readonly time: number;
  readonly action: string;
  readonly resource: string;
  readonly verdict: string;
  status?: number | undefined;
}

/** A session whose requests are all captured for a while, because of one decision. */
export interface Mirror {
  readonly kind: 'mirror';
  readonly key: string;
  readonly decision: string;
  readonly until: number;
}

export function toMirror(judgement: Judgement, decision: string, forMs: number): Mirror {
  return { kind: 'mirror', key: sessionKey(judgement), decision, until: judgement.time + forMs };
}

/** What the gateway remembers of sessions: their last requests, and which are being mirrored. */
export class Sessions {
  readonly #recent = new LRUCache<string, RecentRequest[]>({ max: MAX_SESSIONS });
  // Apart from the above, so that a flood of new sessions cannot push a mirror out.
  readonly #mirrors = new LRUCache<string, Mirror>({ max: MAX_SESSIONS });

  /** Notes a request, and gives the session's list, which ends with it and goes on changing. */
  note(judgement: Judgement, request: RecentRequest): readonly RecentRequest[] {
    const key = sessionKey(judgement);
    let recent = this.#recent.get(key);
    if (!recent) {
      recent = [];
      this.#recent.set(key, recent);
    }
    // A slice would keep the whole of a long target alive.
    if (judgement.incoming.target.length > MAX_RECENT_PATH) {
      Object.assign(request, { resource: Buffer.from(request.resource.slice(0, MAX_RECENT_PATH)).toString() });
    }
    if (recent.push(request) > RECENT_REQUESTS + 1) recent.shift();
    return recent;
  }

  mirror(mirror: Mirror): void {
    if (mirror.until > (this.#mirrors.get(mirror.key)?.until ?? 0)) this.#mirrors.set(mirror.key, mirror);
  }

  /** The decision that put this request's session under a mirror that still lasts. */
  mirroredBy(judgement: Judgement): string | undefined {
    const mirror = this.#mirrors.size > 0 ? this.#mirrors.get(sessionKey(judgement)) : undefined;
    return mirror && judgement.time <= mirror.until ? mirror.decision : undefined;
  }
}
