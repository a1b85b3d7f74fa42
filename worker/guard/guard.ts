// The guard must outlive whatever goes wrong with the worker, so it loads little and does little.
import { formatTime, monotonic, now } from '../../core/clock.js';
import { CustosError, messageOf } from '../../core/errors.js';
import { newId } from '../../core/ids.js';
import type { Lock } from '../../core/lock.js';
import { kill } from '../containment/kill.js';
import { pause } from '../containment/pause.js';
import { answer, type Channel } from '../host/channel.js';
import { thaw } from '../host/hold.js';
import { isRunning, signal } from '../host/processes.js';
import { markFreeze, takeMarkedFreezes } from './markers.js';
import { leaveNote, type Note } from './notes.js';
import { takePost } from './post.js';
import { type Calls, type Death, guardSocket, type Lease, type Reply, type Request } from './protocol.js';
import { Traps } from './traps.js';

const FIRST_CONTACT_MS = 10_000;

export interface GuardSettings {
  readonly dataDir: string;
  /** For a guard that a worker started: end once no worker is connected and no hold is open. */
  readonly untilIdle: boolean;
  readonly warn: (message: string) => void;
}

type Handlers = { [Op in keyof Calls]: (argument: Calls[Op][0]) => Calls[Op][1] | undefined };

function endTool(tool: Lease['tool']): void {
  if (tool && isRunning(tool)) signal(-tool.pid, 'SIGKILL');
}

/** Ends each hold at its deadline if the worker has not, and keeps the exit trap. */
export class Guard {
  readonly #settings: GuardSettings;
  readonly #lock: Lock;
  readonly #leases = new Map<string, { lease: Lease; timer: NodeJS.Timeout }>();
  readonly #workers = new Set<Channel<Request, Reply>>();
  readonly #busy = new Set<Promise<void>>();
  readonly #traps: Traps;
  #stopListening: () => void = () => {};
  #ended: () => void = () => {};
  #closing = false;
  /** Resolves when the guard has nothing more to do, and the process should exit, which also ends all tracing. */
  readonly ended: Promise<void> = new Promise((resolve) => {
    this.#ended = resolve;
  });

  static async start(settings: GuardSettings): Promise<Guard> {
    if (process.platform !== 'linux')
      throw new CustosError('USAGE', 'The guard needs Linux. Run it beside the worker.');
    const guard = new Guard(settings, await takePost(settings.dataDir, !settings.untilIdle));
    for (const death of takeMarkedFreezes(settings.dataDir)) {
      thaw(death.target);
      await guard.#noteMissed(death);
    }
    guard.#stopListening = await answer<Request, Reply>(guardSocket(settings.dataDir), (channel) =>
      guard.#serve(channel),
    );
    setTimeout(() => guard.#endIfIdle(), FIRST_CONTACT_MS).unref();
    return guard;
  }

  private constructor(settings: GuardSettings, lock: Lock) {
    this.#settings = settings;
    this.#lock = lock;
    this.#traps = new Traps({
      report: (death) => {
        for (const worker of this.#workers) worker.send({ death });
        return this.#workers.size > 0;
      },
      missed: (death) => this.#track(this.#noteMissed(death)),
      freezing: (death, alone) => markFreeze(settings.dataDir, death, alone),
      isHeld: ({ main }) => [...this.#leases.values()].some(({ lease }) => lease.target.main.pid === main.pid),
    });
  }

  /** Ends once the open holds have. Leaving earlier would leave them without a deadline. */
  close(): Promise<void> {
    this.#closing = true;
    this.#endIfIdle();
    return this.ended;
  }

  readonly #handlers: Handlers = {
    hello: () => ({ pid: process.pid }),
    makeWay: () => {
      if (this.#settings.untilIdle) setImmediate(() => void this.close());
      return this.#settings.untilIdle;
    },
    keepTraps: (workloads) => void this.#traps.keepOnly(workloads),
    isStopped: (pid) => this.#traps.isStopped(pid),
    arm: (lease) => {
      clearTimeout(this.#leases.get(lease.incident)?.timer);
      const timer = setTimeout(() => this.#track(this.#expire(lease)), Math.max(0, lease.deadline - monotonic()));
      this.#leases.set(lease.incident, { lease, timer });
      return void this.#traps.takeOver(lease.target);
    },
    disarm: ({ incident, ended }) => {
      const known = this.#leases.get(incident);
      clearTimeout(known?.timer);
      this.#leases.delete(incident);
      endTool(known?.lease.tool);
      if (known && !ended) this.#traps.decline(known.lease.target);
      return void this.#endIfIdle();
    },
    trap: (order) => void this.#traps.set(order),
    decline: (target) => void this.#traps.decline(target),
    catch: (target) => void this.#traps.catch(target),
    caught: (target) => this.#traps.caught(target),
    untrace: ({ target, now }) => void this.#traps.untrace(target, now),
    registers: (target) => this.#traps.registers(target),
  };

  #serve(channel: Channel<Request, Reply>): void {
    this.#workers.add(channel);
    channel.listen(({ id, op, argument }) => {
      try {
        channel.send({ id, result: this.#handlers[op](argument as never) ?? null });
      } catch (error) {
        channel.send({ id, error: messageOf(error) });
      }
    });
    for (const death of this.#traps.pendingDeaths) channel.send({ death });
    void channel.closed.then(() => {
      this.#workers.delete(channel);
      this.#endIfIdle();
    });
  }

  async #expire({ incident, target, kill: mustKill, pause: mustPause, tool }: Lease): Promise<void> {
    this.#leases.delete(incident);
    let failure: string | undefined;
    try {
      if (mustKill) this.#traps.untrace(target);
      else if (!mustPause) thaw(target);
      const ending = mustKill ? kill(target) : this.#traps.decline(target);
      endTool(tool);
      await ending;
      if (mustPause && !mustKill) await pause(target);
    } catch (error) {
      failure = messageOf(error);
    }
    this.#settings.warn(
      `the worker did not end the hold of ${incident} in time, so the guard ${mustKill ? 'killed' : mustPause ? 'paused' : 'thawed'} ${target.id}`,
    );
    await this.#note(incident, { incident, at: formatTime(now()), kill: mustKill, pause: mustPause, failure });
  }

  #noteMissed({ workload, at, how }: Death): Promise<void> {
    return this.#note(newId(now()), { workload, at, missed: how });
  }

  async #note(name: string, note: Note): Promise<void> {
    await leaveNote(this.#settings.dataDir, name, note).catch((error: unknown) =>
      this.#settings.warn(`cannot keep the note ${JSON.stringify(note)}: ${messageOf(error)}`),
    );
  }

  #track(work: Promise<void>): void {
    this.#busy.add(work);
    void work.then(() => {
      this.#busy.delete(work);
      this.#endIfIdle();
    });
  }

  #endIfIdle(): void {
    const wanted = !this.#closing && (!this.#settings.untilIdle || this.#workers.size > 0);
    if (wanted || this.#leases.size + this.#busy.size > 0) return;
    for (const { target } of this.#traps.pendingDeaths) this.#traps.decline(target);
    this.#stopListening();
    this.#stopListening = () => {};
    this.#lock.release();
    this.#ended();
  }
}
