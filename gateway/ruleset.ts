import type { Config } from '../core/config/load.js';
import type { Logger } from '../core/logger.js';
import { TokenVerifier } from '../core/tokens/tokens.js';
import type { Engine } from '../engines/engine.js';
import { loadEngine } from '../engines/load.js';
import { Upstreams } from './proxy/upstreams.js';
import type { Trust } from './request/incoming.js';
import { TrustedProxies } from './request/proxies.js';
import { compileRoutes, type Route } from './routes.js';

/** All that a reload replaces. A request keeps the one that it began with to its end. */
export class Ruleset {
  readonly config: Config;
  readonly engine: Engine;
  readonly routes: readonly Route[];
  readonly trust: Trust;
  readonly tokens: TokenVerifier;
  readonly upstreams: Upstreams;
  /** The gateway itself, while this is the current ruleset, and each request under way. */
  #holders = 1;

  static async load(config: Config, logger: Logger, previous?: Ruleset): Promise<Ruleset> {
    if (!config.policy)
      throw config.errorAt(
        ['policy'],
        'this is missing. Add it, as in "policy: { engine: cedar, path: policy.cedar }".',
      );
    const engine = await loadEngine(config.policy);
    try {
      return new Ruleset(config, engine, logger, previous);
    } catch (error) {
      await engine.close();
      throw error;
    }
  }

  private constructor(config: Config, engine: Engine, logger: Logger, previous: Ruleset | undefined) {
    this.config = config;
    this.engine = engine;
    this.routes = compileRoutes(config);
    this.trust = {
      proxies: new TrustedProxies(config.gateway?.trustedProxies ?? []),
      riskHeader: config.gateway?.riskHeader,
      singleHeaders: ['host', 'authorization', config.identity.header],
      maxHeaderBytes: config.gateway?.maxHeaderBytes ?? Number.POSITIVE_INFINITY,
    };
    this.upstreams = new Upstreams(config.routes);
    this.tokens = new TokenVerifier(config.identity.issuers, logger, previous?.tokens);
  }

  hold(): this {
    this.#holders += 1;
    return this;
  }

  release(): void {
    if (--this.#holders === 0)
      void Promise.allSettled([this.engine.close(), this.tokens.close(), this.upstreams.close()]);
  }
}
