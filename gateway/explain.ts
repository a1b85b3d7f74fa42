import { isIP } from 'node:net';
import { now } from '../core/clock.js';
import type { Config } from '../core/config/load.js';
import { CustosError, messageOf } from '../core/errors.js';
import { createLogger } from '../core/logger.js';
import { DEFAULT_CLAIMS, type Identity, toIdentity } from '../core/tokens/identity.js';
import { readNotices } from '../queue/notices.js';
import type { Decision } from '../recorder/entries/gateway.js';
import { captureFor } from './capture/rules.js';
import { toDecision } from './decision.js';
import { judge } from './judge.js';
import { addHeaders, admitHeaders } from './request/headers.js';
import type { Incoming } from './request/incoming.js';
import { rewritePath } from './routes.js';
import { Ruleset } from './ruleset.js';
import { Standing } from './standing.js';

/** A request as it is given on the command line. */
export interface Supposed {
  readonly method: string;
  readonly url: string;
  readonly ip: string;
  readonly header?: string[];
  readonly as?: string;
  readonly role?: string[];
  readonly claims?: string;
}

export type Explained = Omit<Decision, 'type'> & Record<'route' | 'pattern' | 'forwardTo', string | undefined>;

/** Decides a request with the gateway's own code. Nothing is recorded, forwarded or captured. */
export async function explain(config: Config, supposed: Supposed): Promise<Explained> {
  const [incoming, identity] = [toIncoming(config, supposed), supposedIdentity(config, supposed)];
  const standing = new Standing(readNotices(config.dataDir));
  const ruleset = await Ruleset.load(config, createLogger('explain', 'warn'));
  try {
    const judgement = await judge(ruleset, standing, incoming, now(), identity && { identity });
    const { route, target, denial, observed } = judgement;
    // One request is no burst, and the upstream's status is not known.
    const rule = route?.rules.find(
      (each) => !each.when.burst && each.matches(judgement, observed ? undefined : denial?.status),
    );
    const { type: _, ...decision } = toDecision(judgement, ruleset.engine.version.hash, captureFor(judgement, rule));
    const forwardTo =
      route?.upstream && target && (!denial || observed)
        ? route.upstream.url.origin + rewritePath(route, target.encodedPath)
        : undefined;
    return { route: route?.label, pattern: route?.path, forwardTo, ...decision };
  } finally {
    ruleset.release();
  }
}

/** No URL parser is used, since it would resolve the dot segments that the gateway refuses. */
function toIncoming({ gateway }: Config, { method, url, ip, header = [] }: Supposed): Incoming {
  const [, scheme = 'http', host = 'localhost', rest] = /^(?:(https?):\/\/([^/?]+))?([/?].*)?$/s.exec(url) ?? [];
  if (rest === undefined && !url.startsWith('http'))
    throw new CustosError('USAGE', 'Give a path such as /orders/7, or a whole URL.');
  if (!isIP(ip)) throw new CustosError('USAGE', '--ip must be an address, as in 192.0.2.7.');
  const lines = header.map((line): [string, string] => {
    const [, name, value = ''] = /^([\w-]+): *(.*)$/.exec(line) ?? [];
    if (name === undefined) throw new CustosError('USAGE', '--header must be written as "Name: value".');
    return [name.toLowerCase(), Buffer.from(value).toString('latin1')];
  });
  const headers = admitHeaders(addHeaders({ host }, lines, true), true, gateway?.riskHeader);
  const target = Buffer.from(rest?.startsWith('/') ? rest : `/${rest ?? ''}`).toString('latin1');
  const websocket = lines.some(([name, value]) => name === 'upgrade' && value.toLowerCase() === 'websocket');
  return { method, target, headers, scheme, protocol: 'HTTP/1.1', source: ip, websocket };
}

function supposedIdentity({ identity }: Config, { as: sub, role, claims }: Supposed): Identity | undefined {
  if (sub === undefined) {
    if (role || claims) throw new CustosError('USAGE', '--role and --claims describe a principal. Name it with --as.');
    return undefined;
  }
  try {
    const given = JSON.parse(claims ?? '{}');
    const issuer = identity.issuers.find((each) => each.issuer === given.iss) ?? identity.issuers[0];
    const names = issuer?.claims ?? DEFAULT_CLAIMS;
    const iss = given.iss ?? issuer?.issuer ?? 'explain';
    return toIdentity(iss, { ...given, iss, sub, ...(role && { [names.roles]: role }) }, names);
  } catch (error) {
    throw new CustosError('USAGE', `--claims must be a JSON object of claims: ${messageOf(error)}.`);
  }
}
