import { once, setMaxListeners } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { type JetStreamClient, type JetStreamManager, jetstream } from '@nats-io/jetstream';
import { type ConnectionOptions, connect, type NatsConnection } from '@nats-io/transport-node';
import type { NatsConfig } from '../../core/config/nats.js';
import { messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/logger.js';
import { readAccess } from './access.js';
import { Names } from './names.js';

export const RETRY_MS = 500;
export const REQUEST_MS = 2000;
const PING_MS = 5000;
const STREAMS_MS = 10_000;
const NO_STREAM =
  "no stream takes it. Start the console and a worker with this fleet's prefix, and NATS with JetStream";
const COMPLAIN_EVERY_MS = 60_000;

/** One connection, for as long as it lasts. */
export interface Wire {
  readonly nats: NatsConnection;
  readonly js: JetStreamClient;
  readonly manager: JetStreamManager;
  readonly signal: AbortSignal;
}

export type Stop = () => Promise<void>;

/** Ends early, and quietly, with the signal. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return delay(ms, undefined, { signal }).catch(() => {});
}

/**
 * A process's way to NATS. It never fails and never buffers: it connects again for ever, each task begins anew on
 * each connection, and what could not be sent stays with its sender, on the disk.
 */
export class Link {
  readonly names: Names;
  readonly config: NatsConfig;
  wire: Wire | undefined;
  /** May refuse a new connection, before any task has it. */
  vet: (wire: Wire) => Promise<void> = async () => {};
  #connectedAt = 0;
  readonly #writer: string;
  readonly #logger: Logger;
  readonly #closing = new AbortController();
  readonly #events = new EventTarget();
  readonly #complained = new Map<string, number>();
  readonly #stops = new Set<Stop>();
  #access: ConnectionOptions;
  #running: Promise<void> | undefined;

  /** Reads its files, which may need root. It connects once there is a task. */
  constructor(config: NatsConfig, writer: string, logger: Logger) {
    this.names = new Names(config.prefix);
    this.config = config;
    this.#writer = writer;
    this.#logger = logger;
    this.#access = readAccess(config);
    setMaxListeners(0, this.#events);
  }

  require(): Wire {
    if (this.wire) return this.wire;
    throw new Error('NATS cannot be reached');
  }

  /** Runs a task on every connection, and again whenever it ends, until it is stopped. */
  keep(what: string, task: (wire: Wire) => Promise<void>): Stop {
    this.#running ??= this.#run();
    let attempt = new AbortController();
    let stopped = false;
    const keeping = async (): Promise<void> => {
      while (!stopped) {
        attempt = new AbortController();
        const [{ signal }, wire] = [attempt, this.wire];
        const end = (): void => attempt.abort();
        this.#events.addEventListener('change', end, { signal });
        if (!wire) await once(signal, 'abort');
        else {
          await task({ ...wire, signal }).catch((error: unknown) => signal.aborted || this.complain(what, error));
          await pause(RETRY_MS, signal);
        }
        end();
      }
    };
    const kept = keeping();
    const stop = (): Promise<void> => {
      stopped = true;
      attempt.abort();
      this.#stops.delete(stop);
      return kept;
    };
    this.#stops.add(stop);
    return stop;
  }

  /** Tells of a fault, but of each kind only once a minute. */
  complain(what: string, error: unknown): void {
    // The client says this of any subject that no stream takes, as is usual while a new fleet makes them.
    const lacksStream = (error as Error | undefined)?.name === 'JetStreamNotEnabled';
    if (lacksStream && performance.now() - this.#connectedAt < STREAMS_MS) return;
    if (performance.now() - (this.#complained.get(what) ?? Number.NEGATIVE_INFINITY) < COMPLAIN_EVERY_MS) return;
    this.#complained.set(what, performance.now());
    this.#logger.warn(`${what}: ${lacksStream ? NO_STREAM : messageOf(error)}`);
  }

  async close(): Promise<void> {
    const stopping = [...this.#stops].map((stop) => stop());
    this.#closing.abort();
    await this.wire?.nats.close();
    await Promise.all([...stopping, this.#running]);
  }

  async #run(): Promise<void> {
    const { signal } = this.#closing;
    for (; !signal.aborted; await pause(RETRY_MS * Math.random(), signal)) {
      try {
        const nats = await this.#connect();
        const js = jetstream(nats, { timeout: REQUEST_MS });
        const manager = await js.jetstreamManager(false);
        await this.vet({ nats, js, manager, signal }).catch(async (error: unknown) => {
          await nats.close();
          throw error;
        });
        if (signal.aborted) return await nats.close();
        this.#connectedAt = performance.now();
        this.#logger.info(`connected to NATS at ${nats.getServer()}`);
        this.#complained.clear();
        this.#change({ nats, js, manager, signal });
        const failure = await nats.closed();
        this.#change(undefined);
        if (!signal.aborted) throw failure ?? new Error('the connection was closed');
      } catch (error) {
        this.complain(
          `there is no connection to NATS at ${this.config.servers.join(', ')}, so work goes on locally`,
          error,
        );
        await pause(RETRY_MS, signal);
      }
    }
  }

  #connect(): Promise<NatsConnection> {
    try {
      this.#access = readAccess(this.config);
    } catch {
      // Renewed files are taken up where they can be read. After root has been given up they may not be.
    }
    return connect({
      ...this.#access,
      name: this.#writer,
      inboxPrefix: this.names.inbox(this.#writer),
      reconnect: false,
      ignoreClusterUpdates: true,
      timeout: REQUEST_MS,
      pingInterval: PING_MS,
    });
  }

  #change(wire: Wire | undefined): void {
    this.wire = wire;
    this.#events.dispatchEvent(new Event('change'));
  }
}
