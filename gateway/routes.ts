import type { RouteConfig } from '../core/config/routes.js';
import { anyOf, pathPattern } from '../core/wildcard.js';
import { type CaptureRule, compileRule } from './capture/rules.js';

export interface Route extends RouteConfig {
  /** Its place in the configuration, as in `routes[2]`. */
  readonly label: string;
  readonly rules: readonly CaptureRule[];
  matches(host: string, method: string, path: string): boolean;
}

export function compileRoutes(configs: readonly RouteConfig[]): Route[] {
  return configs.map((config, index) => {
    const label = `routes[${index}]`;
    const [host, method, path] = [anyOf(config.host), anyOf(config.method), pathPattern(config.path)];
    return {
      ...config,
      label,
      rules: config.capture.map((rule, place) => compileRule(rule, `${label}.capture[${place}]`, config)),
      matches: (givenHost, givenMethod, givenPath) => path(givenPath) && host(givenHost) && method(givenMethod),
    };
  });
}

/** Puts the route's `rewrite` in place of the segments that its pattern fixes. */
export function rewritePath({ path, rewrite }: RouteConfig, encodedPath: string): string {
  if (rewrite === undefined) return encodedPath;
  if (!path.endsWith('/*')) return rewrite;
  const rest = encodedPath.split('/').slice(path.split('/').length - 1);
  return rest.length === 0 ? rewrite : `${rewrite.replace(/\/$/, '')}/${rest.join('/')}`;
}
