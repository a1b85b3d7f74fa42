import { monotonic } from '../core/clock.js';
import type { Custody } from './custody.js';
import { sweep } from './retention/sweep.js';
import type { Cosigners } from './witness/cosigners.js';
import type { Witness } from './witness/witness.js';

const INTERVALS_PER_COSIGNING = 12;

/** Witnesses, sweeps and has the checkpoint cosigned, once now and then at intervals. Gives the way to stop, with a last look. */
export async function startRounds(
  custody: Custody,
  witness: Witness,
  cosigners: Cosigners,
): Promise<() => Promise<void>> {
  const { section, state, keeper, store, logger } = custody;
  const failed = (error: unknown): void => logger.error({ err: error }, 'a background task failed');
  let [nextSweep, swept] = [0, ''];
  const round = async (): Promise<void> => {
    await witness.lookAtAll();
    // A new log needs its order, and an alarm must stop expiry, without waiting for the next sweep.
    const { witnessed, alarms } = state.tables;
    const situation = JSON.stringify([[...witnessed.values()].map(({ origin }) => origin), [...alarms.values()]]);
    if (monotonic() < nextSweep && situation === swept) return;
    nextSweep = monotonic() + (await sweep(custody));
    swept = situation;
  };
  await round().catch(failed);
  const stops = [
    repeat(section.interval, section.interval, () => round().catch(failed)),
    repeat(0, section.interval * INTERVALS_PER_COSIGNING, () => cosigners.submit().catch(failed)),
    ...(keeper ? [repeat(0, section.interval, () => keeper.round().catch(failed))] : []),
  ];
  return async () => {
    store?.close();
    await Promise.all(stops.map((stop) => stop()));
    await witness.lookAtAll().catch(failed);
    await cosigners.submit().catch(failed);
  };
}

function repeat(firstMs: number, everyMs: number, task: () => Promise<void>): () => Promise<void> {
  let running: Promise<void> | undefined;
  let stopped = false;
  const run = (): void => {
    running = task().then(() => {
      if (!stopped) timer = setTimeout(run, everyMs);
    });
  };
  let timer = setTimeout(run, firstMs);
  return async () => {
    stopped = true;
    clearTimeout(timer);
    await running;
  };
}
