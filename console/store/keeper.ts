import { now, within } from '../../core/clock.js';
import { codeOf, messageOf } from '../../core/errors.js';
import { type Holding, keptArtifacts, type Placed } from '../../vault/catalog.js';
import { objectPath, placeOf, unremoved } from '../../vault/masters.js';
import { type Backlog, backlogOf } from '../../vault/s3/backlog.js';
import type { Store } from '../../vault/s3/store.js';
import type { Custody } from '../custody.js';
import { type Chore, type Known, lockEnd, relock } from './locks.js';
import { removePlaced } from './removal.js';
import { SegmentArchive } from './segments.js';

/** A person's command waits this long for the store. What is left is done in the background. */
export const SETTLE_MS = 5000;
const CHORES_AT_ONCE = 4;
/** A round ends after this many failures, since the store is then likely to be down. */
const MAX_FAILURES = 8;

/**
 * Brings the store into line with the logs: locks, legal holds, removals and segments. Each round works
 * out afresh what is left to do, so an outage or a restart loses nothing.
 */
export class Keeper {
  readonly #custody: Custody;
  readonly #store: Store;
  readonly #segments: SegmentArchive;
  readonly #known = new WeakMap<Placed, Known>();
  readonly #running = new Map<string, Promise<void>>();
  readonly #failed = new Set<string>();
  /** Since when each chore has waited. */
  #waiting = new Map<string, number>();
  #complaint: string | undefined;

  constructor(custody: Custody, store: Store) {
    this.#custody = custody;
    this.#store = store;
    this.#segments = new SegmentArchive(custody, store);
  }

  backlog(): Backlog {
    return backlogOf([...this.#waiting.values()]);
  }

  async round(): Promise<void> {
    const errors: unknown[] = [];
    await this.#work(errors);
    // The survey can be long, and legal holds must not wait for it.
    if (await this.#segments.survey().catch((error: unknown) => void errors.push(error))) await this.#work(errors);
    this.#report(errors.length > 0 ? messageOf(errors[0]) : undefined);
  }

  async #work(errors: unknown[]): Promise<void> {
    const chores = (await this.#takeStock()).filter(({ run }) => run);
    // What failed before comes last, so that it holds up nothing else.
    const queue = chores.sort((a, b) => Number(this.#failed.has(a.name)) - Number(this.#failed.has(b.name))).values();
    const work = async (): Promise<void> => {
      for (const chore of queue) {
        if (errors.length >= MAX_FAILURES) return;
        await this.#run(chore).catch((error: unknown) => errors.push(error));
      }
    };
    await Promise.all(Array.from({ length: CHORES_AT_ONCE }, work));
  }

  /** Does one incident's chores now. Not for use inside `decide`. */
  async settle(incident: string): Promise<void> {
    const { catalog, decide } = this.#custody;
    const work = async (): Promise<void> => {
      const holding = await decide(() => catalog.incidents.get(incident));
      // A removal becomes due only once a hold that was lifted is off.
      for (let pass = 0; holding && pass < 2; pass++)
        for (const chore of this.#choresOf(holding)) await this.#run(chore);
    };
    await within(
      SETTLE_MS,
      work().catch((error: unknown) => this.#report(messageOf(error))),
    );
  }

  async #takeStock(): Promise<Chore[]> {
    const { catalog, decide } = this.#custody;
    const chores = await decide(() => [
      ...[...catalog.incidents.values()].flatMap((holding) => this.#choresOf(holding)),
      ...this.#segments.chores(),
    ]);
    this.#waiting = new Map(chores.map(({ name, since }) => [name, since ?? this.#waiting.get(name) ?? now()]));
    for (const name of this.#failed) if (!this.#waiting.has(name)) this.#failed.delete(name);
    return chores;
  }

  #choresOf(holding: Holding): Chore[] {
    const [custody, store] = [this.#custody, this.#store];
    const isHeld = (): boolean => custody.state.tables.holds.has(holding.id);
    const lock = (placed: Placed, until: number): Chore[] => {
      const known = this.#known.get(placed) ?? { until: placed.until, held: holding.everHeld ? undefined : false };
      this.#known.set(placed, known);
      return relock(store, placed, known, until, isHeld);
    };
    const kept = keptArtifacts(holding).flatMap((artifact): Chore[] => {
      const placed = placeOf(holding, artifact);
      if (placed) return lock(placed, lockEnd(custody, holding, artifact));
      return [{ name: objectPath(holding.id, artifact.name), since: artifact.sealedAt }];
    });
    const going = unremoved(holding).flatMap((placed): Chore[] => {
      // A crash can have come between a removal and its record.
      const locking = lock(placed, 0).map(({ name, run }) => ({
        name,
        run: async () =>
          run?.().catch((error: unknown) => {
            if (codeOf(error) !== 'ENOENT') throw error;
            this.#known.set(placed, { until: 0, held: isHeld() });
          }),
      }));
      if (locking.length > 0 || isHeld() || (placed.deferred ?? 0) > now()) return locking;
      return [
        { name: `${placed.path} ${placed.version}`, run: () => removePlaced(custody, store, holding.id, placed) },
      ];
    });
    return [...kept, ...going];
  }

  /** One object's chores take turns. */
  async #run({ name, run }: Chore): Promise<void> {
    if (!run) return;
    const running = (this.#running.get(name) ?? Promise.resolve()).then(run, run);
    this.#running.set(name, running);
    try {
      await running;
      this.#waiting.delete(name);
    } catch (error) {
      this.#failed.add(name);
      throw error;
    } finally {
      if (this.#running.get(name) === running) this.#running.delete(name);
    }
  }

  #report(complaint: string | undefined): void {
    const { logger } = this.#custody;
    if (this.#store.closed) return;
    if (complaint && !this.#complaint) logger.error(`the store is behind, and will be tried again: ${complaint}`);
    if (!complaint && this.#complaint) logger.info('the store has caught up');
    this.#complaint = complaint;
  }
}
