import { formatTime, monotonic, now, within } from '../../core/clock.js';
import type { WorkloadConfig } from '../../core/config/worker.js';
import { messageOf } from '../../core/errors.js';
import { clip } from '../../core/text.js';
import type { ProcessId, ReleaseReason, Target } from '../../recorder/entries/worker.js';
import { containmentOf, type Incident } from '../../recorder/incidents.js';
import { type Barrier, type BarrierEvent, type Effect, open, step, type Transition } from '../barrier/barrier.js';
import { collectAll } from '../collectors/collect.js';
import type { Scene } from '../collectors/collector.js';
import type { PacketRecorder } from '../collectors/packets/recorder.js';
import { strike } from '../containment/kill.js';
import type { Context } from '../context.js';
import { freeze, isStillHeld, membersOf } from '../host/hold.js';
import { endHold, endingOf } from './release.js';
import { sealStaged, stagingOf } from './sealing.js';

/** The worker ends a hold this much before the window does, so that the guard acts only if the worker has not. */
const MAX_LEAD_MS = 50;
/** A kill waits no longer than this for the guard to set the exit trap. */
export const MAX_CATCH_MS = 250;
const MAX_DYING_MS = 1000;
/** A read that the workload has made to hang is left behind after this long. */
const MAX_STRAGGLE_MS = 10_000;
const MAX_RECORDED_MEMBERS = 1000;

const stamp = (): string => formatTime(now());

/** Carries out the barrier's effects on one target, from the freeze to the release. */
export class Hold {
  readonly incident: Incident;
  /** Resolves once the target has been killed, paused or thawed. */
  readonly released: Promise<void>;
  /** Resolves once its sockets have been listed or, failing that, at its release. */
  readonly listed: Promise<void>;
  /** Set as `released` resolves. */
  over = false;
  readonly #context: Context;
  readonly #workload: WorkloadConfig;
  readonly #packets: PacketRecorder | undefined;
  readonly #abort = new AbortController();
  #barrier: Barrier;
  readonly #deadline: number;
  #timer: NodeJS.Timeout | undefined;
  #members: readonly ProcessId[] = [];
  #tool: ProcessId | undefined;
  #dying: boolean;
  #striking: Promise<void> = Promise.resolve();
  #guarding: Promise<unknown> | undefined;
  #collecting: Promise<void> | undefined;
  #committing: Promise<unknown> = Promise.resolve();
  #beforeThaw: () => Promise<unknown> | undefined = () => undefined;
  #onReleased: () => void = () => {};
  #onListed: () => void = () => {};

  constructor(context: Context, incident: Incident, workload: WorkloadConfig, packets: PacketRecorder | undefined) {
    this.incident = incident;
    this.#context = context;
    this.#workload = workload;
    this.#packets = packets;
    this.#dying = incident.opened.cause === 'trap';
    this.released = new Promise((resolve) => {
      this.#onReleased = resolve;
    });
    this.listed = new Promise((resolve) => {
      this.#onListed = resolve;
    });
    [this.#barrier] = this.#opening();
    // The guard hears first, so that a worker that dies at any later point has still passed on the kill.
    this.#deadline = monotonic() + workload.window;
    this.#lease();
  }

  /** Whether a later cause can still change how it ends. */
  get active(): boolean {
    return this.#barrier.phase !== 'released';
  }

  /** Call once the incident's first record has been written, so that a crash can never leave a hold unknown. */
  start(): void {
    this.#timer = setTimeout(() => this.#on('expired'), this.#leftMs);
    this.#apply(this.#opening());
  }

  /** Has a thaw wait for what `pending` gives then, though never beyond the window. */
  thawAfter(pending: () => Promise<unknown> | undefined): void {
    this.#beforeThaw = pending;
  }

  /** Takes note of a cause that has joined the incident. */
  joined(dying: boolean): void {
    this.#dying ||= dying;
    const ending = this.#timer && endingOf(this.incident);
    if (ending === 'kill') this.#on('escalated');
    else if (ending === 'pause') this.#arm();
  }

  /** Resolves once nothing more will be staged or is being sealed. */
  async finished(): Promise<void> {
    await this.released;
    const stuck =
      this.#collecting &&
      (await within(
        MAX_STRAGGLE_MS,
        this.#collecting.then(() => true),
      )) === undefined;
    await this.#committing;
    if (stuck) this.#miss('capture', 'a read from the workload never returned');
  }

  get #target(): Target {
    return this.incident.target as Target;
  }

  get #leftMs(): number {
    return Math.max(0, this.#deadline - monotonic() - Math.min(MAX_LEAD_MS, this.#workload.window / 10));
  }

  #miss(part: string, reason: string): void {
    void this.#context.ledger.step(this.incident, { type: 'capture.missed', part, reason: clip(reason, 300) });
  }

  #opening(): Transition {
    return open(
      this.#workload.release,
      containmentOf(this.incident).includes('kill'),
      this.incident.opened.tier === 'full',
    );
  }

  #on(event: BarrierEvent): void {
    this.#apply(step(this.#barrier, event));
  }

  #apply([barrier, effects]: Transition): void {
    this.#barrier = barrier;
    for (const effect of effects) this.#perform(effect);
  }

  #perform(effect: Effect): void {
    if (effect.do === 'release') void this.#release(effect.kill, effect.why);
    else if (effect.do === 'arm') this.#arm();
    else if (effect.do === 'freeze') void this.#freeze();
    else if (effect.do === 'strike') this.#striking = this.#strike();
    else if (effect.do === 'collect') this.#collecting = this.#collect();
    else this.#committing = this.#commit();
  }

  async #commit(): Promise<void> {
    const { id } = this.incident;
    const sealed = await sealStaged(this.#context, id).then(
      (unsealed) => unsealed.length === 0,
      () => false,
    );
    // The release aborts this wait, so a store that is down costs the window and no more.
    if (sealed) await this.#context.uploads?.acknowledged(id, this.#abort.signal);
    this.#on(sealed ? 'committed' : 'commit-failed');
  }

  #arm(): void {
    if (this.active) this.#lease();
  }

  #lease(): void {
    this.#context.guard.arm({
      incident: this.incident.id,
      target: this.#target,
      kill: this.#barrier.kill,
      pause: endingOf(this.incident) === 'pause',
      deadline: this.#deadline,
      tool: this.#tool,
    });
  }

  async #freeze(): Promise<void> {
    try {
      const held = await freeze(this.#target, this.#abort.signal);
      const at = stamp();
      if (!this.active) return;
      this.#members = held.members ?? membersOf(this.#target);
      const members = this.#members.slice(0, MAX_RECORDED_MEMBERS);
      void this.#context.ledger.step(this.incident, { type: 'hold.active', at, method: held.method, members });
      this.#arm();
      if (!held.complete) this.#miss('hold', 'some task would not freeze, so the capture may not show one moment');
      if (this.#members.length === 0) throw new Error('the workload ended before it could be frozen');
      this.#on('frozen');
    } catch (error) {
      this.#miss('workload', messageOf(error));
      this.#on('hold-failed');
    }
  }

  /** kill-first. The kill goes ahead whether or not the trap could be set. */
  async #strike(): Promise<void> {
    const { guard, ledger } = this.#context;
    const target = this.#target;
    this.#dying = true;
    try {
      await guard.call('catch', target, MAX_CATCH_MS).finally(() => this.active && strike(target));
      for (const limit = monotonic() + MAX_DYING_MS; this.active && monotonic() < limit; ) {
        if (!(await guard.call('caught', target))) continue;
        if (this.active)
          void ledger.step(this.incident, { type: 'contained', action: 'kill', at: stamp(), by: 'worker' });
        return;
      }
    } catch (error) {
      this.#miss('exit trap', messageOf(error));
    }
  }

  async #collect(): Promise<void> {
    const { ledger } = this.#context;
    const scene = this.#scene();
    let bytes = 0;
    try {
      await this.#striking;
      await collectAll(scene, (collected) => {
        void ledger.step(this.incident, { type: 'capture.collected', ...collected });
        // The sockets come first.
        this.#onListed();
      });
      if (this.active && !this.#dying && !isStillHeld(this.#target))
        this.#miss('hold', 'something resumed the workload during its capture');
      bytes = scene.staging.list().reduce((sum, { size }) => sum + size, 0);
    } catch (error) {
      this.#miss('capture', messageOf(error));
    }
    void ledger.step(this.incident, { type: 'capture.finished', at: stamp(), bytes });
    this.#on('collected');
  }

  #scene(): Scene {
    return {
      target: this.#target,
      workload: this.#workload,
      members: this.#members,
      staging: stagingOf(this.#context, this.incident.id),
      abort: this.#abort.signal,
      deadline: this.#deadline,
      packets: this.#packets,
      endsInKill: () => this.#barrier.kill,
      isDying: () => this.#dying,
      withGuard: (use) => {
        this.#abort.signal.throwIfAborted();
        const using = use(this.#context.guard);
        this.#guarding = using.catch(() => {});
        return using;
      },
      watchTool: (tool) => {
        this.#tool = tool;
        this.#arm();
      },
    };
  }

  async #release(kill: boolean, why: ReleaseReason): Promise<void> {
    const { ledger, guard } = this.#context;
    const cut = why === 'window-ended' ? 'the window ended first' : 'containment took priority';
    clearTimeout(this.#timer);
    this.#onListed();
    void ledger.step(this.incident, { type: 'hold.released', at: stamp(), why });
    if (this.incident.opened.tier === 'full' && !this.#collecting && why !== 'hold-failed') this.#miss('workload', cut);
    // A cause that joins from here on waits for the next hold, so this cannot change.
    const ending = endingOf(this.incident);
    // The kill comes before the abort, which kills CRIU: a workload that CRIU let go would run.
    const killing = kill && endHold(this.#context, this.incident, 'kill');
    this.#abort.abort(new Error(cut));
    if (!kill) await this.#guarding;
    const pending = ending === 'thaw' && this.#beforeThaw();
    if (pending) await within(this.#leftMs, pending);
    await (killing || endHold(this.#context, this.incident, ending));
    guard.disarm(this.incident.id, kill);
    this.over = true;
    this.#onReleased();
  }
}
