import { messageOf } from '../core/errors.js';
import type { Stage } from '../rehearsal/stage.js';
import type { Attempt, Form, Run } from './benchmark.js';
import { seeded } from './seeded.js';

/** Up to four arms take turns to go first. More are shuffled, so that none always follows the same one. */
export function orderOf<Arm>(arms: readonly Arm[], round: number): Arm[] {
  if (arms.length <= 4) return arms.map((_, turn) => arms[(turn + round) % arms.length] as Arm);
  const random = seeded(round + 1);
  return arms
    .map((arm) => ({ arm, place: random() }))
    .sort((a, b) => a.place - b.place)
    .map(({ arm }) => arm);
}

export function startRun(form: Form, stage: Stage, keep: (attempt: Attempt) => void, interrupted?: AbortSignal): Run {
  const attempt: Run['attempt'] = async (series, arm, round, measure) => {
    const began = performance.now();
    let outcome: Pick<Attempt, 'values' | 'error'>;
    try {
      outcome = { values: await measure() };
    } catch (error) {
      outcome = { values: {}, error: messageOf(error) };
    }
    // At Ctrl-C the stage is cleared under the attempt, which then says nothing of its arm. No other may begin.
    if (interrupted?.aborted) await new Promise(() => {});
    keep({ series, arm, round, ...outcome, tookMs: Math.round(performance.now() - began) });
  };
  const interleave: Run['interleave'] = async (series, rounds, arms) => {
    for (let round = 0; round < rounds; round++)
      for (const [arm, measure] of orderOf(Object.entries(arms), round))
        await attempt(series, arm, round, () => measure(round));
  };
  return { form, stage, keep, attempt, interleave };
}
