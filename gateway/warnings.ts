import { METHODS } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../core/config/load.js';
import type { CaptureRuleConfig, RouteConfig } from '../core/config/routes.js';
import { parseHttpUrl } from '../core/config/values.js';
import { suggest } from '../core/suggest.js';
import { pathPattern } from '../core/wildcard.js';
import { isLoopback } from './request/proxies.js';

const MAX_COMPARED_ROUTES = 1000;

function shadows(earlier: RouteConfig, later: RouteConfig): boolean {
  return !earlier.host && !earlier.method && pathPattern(earlier.path)(later.path);
}

/** An earlier rule hides a later one if each of its conditions is also one of the later's. */
function hides(earlier: CaptureRuleConfig, later: CaptureRuleConfig): boolean {
  return Object.entries(earlier.when).every(([key, value]) => isDeepStrictEqual(value, Reflect.get(later.when, key)));
}

function routeWarnings({ path, method = [], upstream, capture }: RouteConfig, gateway: Config['gateway']): string[] {
  const warnings: string[] = [];
  const literal = (pattern: string): boolean => /\/(:\w+|\{\w+\})(\/|$)/.test(pattern);
  const unknown = gateway?.authzen
    ? undefined
    : [...method, ...capture.flatMap(({ when }) => when.method ?? [])].find((each) => !METHODS.includes(each));
  if (unknown) warnings.push(` names the method ${unknown}, which no HTTP request has. ${suggest(unknown, METHODS)}`);
  if ([path, ...capture.flatMap(({ when }) => when.path ?? [])].some(literal))
    warnings.push(' has a path with ":name" or "{name}", which matches only that text. Write "*".');
  if (
    upstream &&
    Number(upstream.url.port) === gateway?.listen?.port &&
    [gateway.listen.host, 'localhost'].includes(upstream.url.hostname)
  ) {
    warnings.push(" has the gateway itself as its upstream. Give your service's address.");
  }
  for (const [place, rule] of capture.entries()) {
    const never = (why: string): number => warnings.push(`.capture[${place}] never fires: ${why}`);
    const first = capture.slice(0, place).findIndex((earlier) => hides(earlier, rule));
    if (first >= 0) never(`capture[${first}] matches first. Move it up.`);
    if (rule.when.burst && rule.when.verdict === 'allow') never('a burst is made of denials. Remove "verdict".');
    if (rule.when.path?.every((each) => !each.includes('*') && !pathPattern(path)(each)))
      never(`its path is outside ${path}. Move it to the route that has that path.`);
  }
  return warnings;
}

/** What is valid in a configuration, yet is seldom what was meant. */
export function warningsFor({ routes, identity, gateway, worker, queue }: Config): string[] {
  const warnings: string[] = [];
  const compared = routes.slice(0, MAX_COMPARED_ROUTES);
  for (const [index, route] of compared.entries()) {
    const first = compared.slice(0, index).findIndex((earlier) => shadows(earlier, route));
    if (first >= 0)
      warnings.push(`routes[${index}] is never reached, since routes[${first}] matches first. Move it up.`);
  }
  for (const [index, route] of routes.entries()) {
    warnings.push(...routeWarnings(route, gateway).map((warning) => `routes[${index}]${warning}`));
  }
  if (
    identity.issuers.length === 0 &&
    !gateway?.tls?.clientCa &&
    !gateway?.authzen &&
    routes.some(({ auth }) => auth === 'required')
  ) {
    warnings.push(
      'a route requires credentials, but there is no issuer, so all its requests get 401. Add identity.issuers, or "auth: optional".',
    );
  }
  for (const { issuer, jwks } of identity.issuers) {
    const url = jwks ?? parseHttpUrl(issuer);
    if (url instanceof URL && url.protocol === 'http:' && !isLoopback(url.hostname) && url.hostname !== 'localhost') {
      warnings.push(
        `the keys of ${issuer} are fetched over plain HTTP, so anyone on the way can forge its tokens. Use https.`,
      );
    }
  }
  if (gateway?.riskHeader && gateway.trustedProxies.length === 0)
    warnings.push('gateway.riskHeader is ignored without gateway.trustedProxies.');
  if (!worker && !queue.nats && routes.some(({ capture }) => capture.length > 0)) {
    warnings.push(
      'there are capture rules, but no worker in this file. Their jobs wait until one runs on the same dataDir.',
    );
  }
  return warnings;
}
