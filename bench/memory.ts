import { containersLack } from '../rehearsal/stage.js';
import type { Benchmark, Run, Values } from './benchmark.js';
import { show, showSize, table } from './findings.js';
import { Site } from './site.js';

const PLANS = { quick: { rounds: 1, small: 64, large: 256 }, full: { rounds: 2, small: 256, large: 4096 } };

async function measure({ form, stage, interleave }: Run): Promise<void> {
  const { rounds, small, large } = PLANS[form];
  const peak = (mebibytes: number) => (): Promise<Values> =>
    Site.within(stage, async (site) => {
      await site.startContainer(mebibytes);
      await site.start({ core: { memory: 'core' } });
      await site.trigger('core');
      return { peakMiB: site.workerPeakMiB() };
    });
  await interleave('memory', rounds, { [showSize(small)]: peak(small), [showSize(large)]: peak(large) });
}

export const memory: Benchmark = {
  title: 'The peak memory of a worker that captures and seals one container',
  lacks: containersLack,
  measure,
  report(attempts) {
    const first = attempts.of('memory', attempts.arms()[0]);
    const row = (arm: string, peaks = attempts.of('memory', arm)): string[] => [
      arm,
      show(peaks.median('peakMiB')),
      show(peaks.ratio(first, 'peakMiB'), 2),
    ];
    return [
      table(
        ['Container', "The worker's peak, MiB", 'Against the first'],
        attempts.arms().map((arm) => row(arm)),
      ),
    ];
  },
};
