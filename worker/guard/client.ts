import { type ChildProcess, spawn } from 'node:child_process';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { within } from '../../core/clock.js';
import type { Logger } from '../../core/logger.js';
import { type Channel, dial } from '../host/channel.js';
import { type Calls, type Death, guardSocket, type Lease, type Reply, type Request } from './protocol.js';

/** Nothing that the worker asks of the guard may delay containment for longer than this. */
export const CALL_TIMEOUT_MS = 1000;
const START_TIMEOUT_MS = 10_000;
const REDIAL_MS = 20;
const RESPAWN_MS = 1000;
/** A guard may have ended to make way for one that runs as a service. */
const MAKE_WAY_MS = 100;

/** The worker's line to its guard. It starts a guard if none runs, and arms a new one with the open leases. */
export class GuardClient {
  /** The guard's pid, while connected. */
  pid: number | undefined;
  #onDeath: (death: Death) => void = (death) => void this.#early.push(death);
  readonly #early: Death[] = [];
  readonly #dataDir: string;
  readonly #logger: Logger;
  readonly #leases = new Map<string, Lease>();
  readonly #waiting = new Map<number, (reply: Reply) => void>();
  #channel: Channel<Reply, Request> | undefined;
  #child: ChildProcess | undefined;
  #nextId = 0;
  #closed = false;

  constructor(dataDir: string, logger: Logger) {
    this.#dataDir = dataDir;
    this.#logger = logger;
  }

  /** Resolves when a guard answers or, failing that, after a while: a worker without a guard still keeps its own deadlines. */
  async start(): Promise<void> {
    await within(START_TIMEOUT_MS, this.#connect());
    if (this.pid === undefined)
      this.#logger.error('no guard answers: a hold will outlast its window if this worker dies');
  }

  /** Also hands over the deaths that came before anyone listened. */
  listen(onDeath: (death: Death) => void): void {
    this.#onDeath = onDeath;
    for (const death of this.#early.splice(0)) onDeath(death);
  }

  async call<Op extends keyof Calls>(
    op: Op,
    argument: Calls[Op][0],
    timeoutMs = CALL_TIMEOUT_MS,
  ): Promise<Calls[Op][1]> {
    if (!this.#channel) throw new Error('no guard is running');
    const id = this.#send(op, argument);
    const reply = await within(timeoutMs, new Promise<Reply>((resolve) => this.#waiting.set(id, resolve)));
    this.#waiting.delete(id);
    if (!reply) throw new Error('the guard did not answer in time');
    if ('error' in reply) throw new Error(reply.error);
    return (reply as { result: Calls[Op][1] }).result;
  }

  /** Like `call`, without waiting. */
  tell<Op extends keyof Calls>(op: Op, argument: Calls[Op][0]): void {
    this.#send(op, argument);
  }

  arm(lease: Lease): void {
    this.#leases.set(lease.incident, lease);
    this.#send('arm', lease);
  }

  disarm(incident: string, ended: boolean): void {
    this.#leases.delete(incident);
    this.#send('disarm', { incident, ended });
  }

  /** Waits for a guard of our own making to end, so that stopping the worker leaves no process behind. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#channel?.close();
    const child = this.#child;
    if (child) await within(CALL_TIMEOUT_MS * 2, new Promise((resolve) => child.once('exit', resolve)));
  }

  #send(op: keyof Calls, argument: unknown): number {
    this.#channel?.send({ id: ++this.#nextId, op, argument } as Request);
    return this.#nextId;
  }

  async #connect(patienceMs = 0): Promise<void> {
    for (let spawned = performance.now() - RESPAWN_MS + patienceMs; !this.#closed; await delay(REDIAL_MS)) {
      const channel = await dial<Reply, Request>(guardSocket(this.#dataDir));
      if (channel) return this.#use(channel);
      if (this.#child || performance.now() - spawned < RESPAWN_MS) continue;
      spawned = performance.now();
      this.#spawn();
    }
  }

  async #use(channel: Channel<Reply, Request>): Promise<void> {
    if (this.#closed) return channel.close();
    this.#channel = channel;
    channel.listen((reply) => ('death' in reply ? this.#onDeath(reply.death) : this.#waiting.get(reply.id)?.(reply)));
    void channel.closed.then(() => {
      this.#channel = undefined;
      this.pid = undefined;
      for (const [id, resolve] of this.#waiting) resolve({ id, error: 'the guard has ended' });
      if (!this.#closed) this.#logger.warn('the guard has gone; looking for another');
      return this.#connect(MAKE_WAY_MS);
    });
    for (const lease of this.#leases.values()) this.#send('arm', lease);
    this.pid = (await this.call('hello', null, START_TIMEOUT_MS).catch(() => undefined))?.pid;
  }

  /** In a session of its own, so that a Ctrl-C or a kill of the worker's group does not reach it. */
  #spawn(): void {
    const main = fileURLToPath(new URL('./main.js', import.meta.url));
    const child = spawn(process.execPath, [main, this.#dataDir], {
      detached: true,
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    const forget = (): void => {
      this.#child = undefined;
    };
    this.#child = child.on('exit', forget).on('error', forget);
    child.unref();
  }
}
