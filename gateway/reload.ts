import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../core/config/load.js';
import { restartWarning } from '../core/config/restarts.js';
import { codeOf, messageOf } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { clip } from '../core/text.js';
import { keepVersion } from '../engines/archive.js';
import { admitRules } from '../engines/signing/admit.js';
import type { GatewayEntry } from '../recorder/entries/gateway.js';
import type { Recorder } from '../recorder/log.js';
import type { Gate } from './gate.js';
import type { Metrics } from './metrics.js';
import { Ruleset } from './ruleset.js';
import { warningsFor } from './warnings.js';
import { FileWatch, filesOf } from './watch.js';

export interface ReloadSettings {
  readonly gate: Gate;
  readonly log: Recorder<GatewayEntry>;
  readonly metrics: Metrics;
  readonly logger: Logger;
  /** Reads the configuration file again, and checks it as at the start. */
  readonly read: () => Config;
  /** Lets the listeners check a new configuration. Gives what to do once it is in force. */
  readonly prepare?: ((config: Config) => () => void) | undefined;
}

const RETRY_MS = 1000;
const FILE_FAULTS = ['POLICY_INVALID', 'KEY_INVALID', 'FILE_UNREADABLE'];

/** What only a restart changes. */
function fixedAtStart({ dataDir, keysDir, replica, logLevel, log, queue, gateway }: Config): Record<string, unknown> {
  const { listen, admin, processes, durability, user, maxHeaderBytes, watch, forwardAuth, authzen, tls } =
    gateway ?? {};
  const tlsMode = [Boolean(tls), Boolean(tls?.clientCa), tls?.requireClientCert];
  const ofGateway = {
    listen,
    admin,
    processes,
    durability,
    user,
    maxHeaderBytes,
    watch,
    forwardAuth,
    tls: tlsMode,
    'authzen.listen': authzen?.listen,
  };
  const named = Object.entries(ofGateway).map(([key, value]) => [`gateway.${key}`, value]);
  return {
    dataDir,
    keysDir,
    replica,
    logLevel,
    log,
    'queue.maxBytes': queue.maxBytes,
    'queue.nats': queue.nats,
    ...Object.fromEntries(named),
  };
}

/** Puts new policies and routes in force between two requests. A bad edit leaves the old ones running. */
export class Reloader {
  readonly #settings: ReloadSettings;
  readonly #first: Config;
  #watch: FileWatch | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #retry: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(settings: ReloadSettings) {
    this.#settings = settings;
    this.#first = settings.gate.ruleset.config;
  }

  /** Records the first ruleset. `loaded` is the fingerprint of its files from before they were read. */
  async start(loaded: Map<string, string>): Promise<void> {
    await this.#announce(this.#settings.gate.ruleset);
    if (this.#first.gateway?.watch ?? true) this.#watch = new FileWatch(loaded, () => void this.reload());
  }

  /** Resolves with whether the new version is in force. */
  reload(): Promise<boolean> {
    const done = this.#queue.then(() => !this.#closed && this.#reload());
    this.#queue = done;
    return done;
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#watch?.close();
    await this.#queue;
  }

  async #reload(): Promise<boolean> {
    const { gate, log, metrics, logger, read, prepare } = this.#settings;
    let next: Ruleset | undefined;
    clearTimeout(this.#retry);
    try {
      this.#watch?.reading([this.#first.file]);
      const config = read();
      this.#watch?.reading(filesOf(config).slice(1));
      const apply = prepare?.(config);
      next = await Ruleset.load(config, logger, gate.ruleset);
      await this.#announce(next);
      apply?.();
      const replaced = gate.ruleset.config;
      gate.replace(next);
      this.#watch?.keepOnly(filesOf(config));
      const [before, after] = [fixedAtStart(this.#first), fixedAtStart(config)];
      const waiting = Object.keys(before).filter((key) => !isDeepStrictEqual(before[key], after[key]));
      if (waiting.length > 0) logger.warn(`these changes take effect only at a restart: ${waiting.join(', ')}`);
      // Against the last reading, since either may have been restarted after the gateway's start.
      for (const other of ['worker', 'console'] as const) {
        const warning = restartWarning(other, replaced, config);
        if (warning) logger.warn(warning);
      }
      logger.info({ policy: next.engine.version.hash }, 'reloaded');
      metrics.reloads.inc({ outcome: 'loaded' });
      return true;
    } catch (error) {
      next?.release();
      const policy = gate.ruleset.engine.version.hash;
      logger.error({ policy }, `not reloaded, so the old version stays in force: ${messageOf(error)}`);
      metrics.reloads.inc({ outcome: 'refused' });
      // The files were good and the disk was not, so they will not change again to ask for another try.
      if (next && !FILE_FAULTS.includes(codeOf(error) ?? ''))
        this.#retry = setTimeout(() => void this.reload(), RETRY_MS).unref();
      await log.append({ type: 'policy.refused', policy, reason: clip(messageOf(error), 1024) }).catch(() => {});
      return false;
    }
  }

  /** A version is kept and recorded before any decision names it. */
  async #announce({ engine, config, tokens }: Ruleset): Promise<void> {
    const policy = engine.version.hash;
    // The version in force is remembered where the log is, whatever a new file says of `dataDir`.
    const { dataDir, replica } = this.#first;
    await admitRules({ ...config, dataDir, replica }, 'gateway', this.#settings.log, policy);
    await keepVersion(this.#first.dataDir, engine.version);
    await this.#settings.log.append({ type: 'policy.loaded', policy, engine: engine.name, config: config.hash });
    this.#settings.metrics.policy.reset();
    this.#settings.metrics.policy.set({ engine: engine.name, policy }, 1);
    for (const warning of warningsFor(config)) this.#settings.logger.warn(warning);
    tokens.warmUp();
  }
}
