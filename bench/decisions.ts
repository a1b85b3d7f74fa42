import { sha256 } from '../core/ids.js';
import { createLogger } from '../core/logger.js';
import { DEFAULT_CLAIMS, toIdentity } from '../core/tokens/identity.js';
import { toDecision } from '../gateway/decision.js';
import type { Judgement } from '../gateway/judge.js';
import { continueTrace } from '../gateway/request/trace.js';
import type { Decision } from '../recorder/entries/gateway.js';
import type { Log } from '../recorder/log.js';
import { openLog } from '../recorder/open.js';
import { seeded } from './seeded.js';
import { ISSUER, ORDERS, PRINCIPALS, pathFor } from './traffic/callers.js';

/** A gateway under 64 connections writes about this many records at a time. */
const RECORDS_PER_WRITE = 32;
const DISTINCT = 4096;

/** Entries as the gateway makes them under the request benchmark's load. They are many more than gzip looks back over. */
export function someDecisions(): Decision[] {
  const [random, policy] = [seeded(1), sha256('policy')];
  return Array.from({ length: DISTINCT }, () => {
    const sub = `user-${Math.floor(random() * PRINCIPALS)}`;
    const path = pathFor(Math.floor(random() * ORDERS), random());
    const judgement: Judgement = {
      incoming: { method: 'GET', target: path, headers: {}, scheme: 'http', protocol: 'HTTP/1.1', source: '127.0.0.1' },
      time: 0,
      trace: continueTrace(undefined),
      host: '127.0.0.1',
      authentication: { identity: toIdentity(ISSUER, { sub }, DEFAULT_CLAIMS), token: sha256(sub) },
      observed: false,
    };
    return toDecision(judgement, policy, { tier: 'routine' });
  });
}

/** The log that a gateway would continue, if its configuration lay in `folder`. */
export function openGatewayLog(folder: string): Promise<Log<Decision>> {
  return openLog({
    dataDir: `${folder}/data`,
    keysDir: `${folder}/keys`,
    writer: 'gateway',
    durability: 'written',
    segmentBytes: 64 * 2 ** 20,
    logger: createLogger('bench', 'error'),
  });
}

export async function appendMany(log: Log<Decision>, entries: readonly Decision[], count: number): Promise<void> {
  for (const end = log.size + count; log.size < end; ) {
    let last: Promise<unknown> | undefined;
    for (let n = log.size; n < Math.min(end, log.size + RECORDS_PER_WRITE); n++)
      last = log.append(entries[n % entries.length] as Decision);
    await last;
  }
}
