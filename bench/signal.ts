import { setTimeout as delay } from 'node:timers/promises';
import { containersLack } from '../rehearsal/stage.js';
import type { Benchmark, Run } from './benchmark.js';
import { show, table } from './findings.js';
import { Site } from './site.js';

const SIGNALS = { quick: 6, full: 21 };
/** With the wait for the incident, this keeps to the pace at which the gateway sends one caller's jobs. */
const PAUSE_MS = 500;

async function measure({ form, stage, attempt }: Run): Promise<void> {
  const site = new Site(stage);
  await site.startContainer(0);
  await site.start({ look: { memory: 'core', contain: [] } });
  for (let round = 0; round < SIGNALS[form]; round++) {
    await attempt('signal', 'spool', round, async () => ({ ms: (await site.trigger('look')).timings.signalToHoldMs }));
    await delay(PAUSE_MS);
  }
}

export const signal: Benchmark = {
  title: "From the gateway's job to a frozen container",
  lacks: containersLack,
  measure,
  report: (attempts) => [
    table(
      ['Signal to frozen, ms', "The worker's first, ms"],
      [[show(attempts.median('ms'), 1), show(attempts.where(({ round }) => round === 0).median('ms'), 1)]],
    ),
  ],
};
