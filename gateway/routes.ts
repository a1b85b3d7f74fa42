import { classNamed, classOfRoute } from '../core/config/classes.js';
import type { Config } from '../core/config/load.js';
import type { RouteConfig } from '../core/config/routes.js';
import { type Masker, maskerFor } from '../core/mask.js';
import { anyOf, pathPattern } from '../core/wildcard.js';
import { readClassRecipients } from '../vault/keys.js';
import { type CaptureRule, compileRule } from './capture/rules.js';

/** A data class other than the default, with the key that its evidence is sealed to. */
export interface ClassKey {
  readonly name: string;
  readonly recipient: string;
}

export interface Route extends RouteConfig {
  /** Its place in the configuration, as in `routes[2]`. */
  readonly label: string;
  readonly rules: readonly CaptureRule[];
  readonly classKey: ClassKey | undefined;
  readonly masker: Masker;
  matches(host: string, method: string, path: string): boolean;
}

export function compileRoutes(whole: Config): Route[] {
  const recipients = readClassRecipients(whole);
  return whole.routes.map((config, index) => {
    const name = classOfRoute(whole, config);
    const label = `routes[${index}]`;
    const [host, method, path] = [anyOf(config.host), anyOf(config.method), pathPattern(config.path)];
    return {
      ...config,
      label,
      classKey: name === undefined ? undefined : { name, recipient: recipients.get(name) as string },
      masker: maskerFor(classNamed(whole, name)?.mask ?? []),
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
