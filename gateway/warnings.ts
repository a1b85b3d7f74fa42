import type { Config } from '../core/config/load.js';
import type { RouteConfig } from '../core/config/routes.js';
import { parseHttpUrl } from '../core/config/values.js';
import { pathPattern } from '../core/wildcard.js';
import { isLoopback } from './request/proxies.js';

const MAX_COMPARED_ROUTES = 1000;

function shadows(earlier: RouteConfig, later: RouteConfig): boolean {
  return !earlier.host && !earlier.method && pathPattern(earlier.path)(later.path);
}

/** What is valid in a configuration, yet is seldom what was meant. */
export function warningsFor({ routes, identity, gateway, worker }: Config): string[] {
  const warnings: string[] = [];
  const compared = routes.slice(0, MAX_COMPARED_ROUTES);
  for (const [index, route] of compared.entries()) {
    const first = compared.slice(0, index).findIndex((earlier) => shadows(earlier, route));
    if (first >= 0)
      warnings.push(`routes[${index}] is never reached, since routes[${first}] matches first. Move it up.`);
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
  if (!worker && routes.some(({ capture }) => capture.length > 0)) {
    warnings.push(
      'there are capture rules, but no worker in this file. Their jobs wait until one runs on the same dataDir.',
    );
  }
  return warnings;
}
