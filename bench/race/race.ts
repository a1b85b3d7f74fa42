import { availableParallelism } from 'node:os';
import { monotonic } from '../../core/clock.js';
import { waitFor } from '../../rehearsal/stage.js';
import { readStatus } from '../../worker/host/processes.js';
import type { Benchmark, Run } from '../benchmark.js';
import { orderOf } from '../run.js';
import { ARMS, type Arm, CADENCES_S, periodicName } from './arms.js';
import { Containers, victimsLack } from './containers.js';
import { Defender } from './defender.js';
import { reportRace } from './figures.js';
import { periodicTrial, planOf, stagger } from './snapshots.js';
import { trial } from './trial.js';
import type { Victim } from './victim.js';

const TRIALS = { quick: 6, full: 200 };
const MEBIBYTES = 1;
/** The periodic arms are mostly waiting, so the trials of this many rounds run together. */
const BLOCK = 20;
const SLOT_MS = 250;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

/** Starts a container for each name, as many at a time as there are cores. One that fails spoils only its own trial. */
async function startAll(containers: Containers, names: readonly string[]): Promise<Map<string, Promise<Victim>>> {
  const [started, waiting] = [new Map<string, Promise<Victim>>(), [...names]];
  const lane = async (): Promise<void> => {
    for (let name = waiting.shift(); name; name = waiting.shift()) {
      const starting = containers.start(name, MEBIBYTES);
      started.set(name, starting);
      await starting.catch(() => {});
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() + 1 }, lane));
  return started;
}

/** A round's containers are all made first. Then the trials have the machine to themselves, one by one. */
async function signalRound(run: Run, containers: Containers, defender: Defender, round: number): Promise<void> {
  const isTrapped = (arm: Arm): boolean => arm.settings?.trap === true;
  // The worker takes a moment to find a container that it is to trap.
  const names = [...ARMS.filter(isTrapped), ...ARMS.filter((arm) => !isTrapped(arm))].map(({ name }) => name);
  const victims = await startAll(containers, names);
  for (const arm of orderOf(ARMS, round)) {
    await run.attempt('race', arm.name, round, async () => {
      const victim = await (victims.get(arm.name) as Promise<Victim>);
      if (isTrapped(arm)) await waitFor('the trap', async () => readStatus(victim.pid, 'TracerPid') !== '0');
      return trial(arm, victim, defender);
    });
  }
}

async function periodicRounds(run: Run, containers: Containers, rounds: readonly number[]): Promise<void> {
  const trials = rounds.flatMap((round) =>
    CADENCES_S.map((seconds) => ({
      round,
      arm: periodicName(seconds),
      name: `${periodicName(seconds)}-${round % BLOCK}`,
      // Multiples of the golden ratio cover the cycle evenly, however many there are.
      plan: planOf(seconds * 1000, ((round + 1) * GOLDEN_RATIO) % 1),
    })),
  );
  const victims = await startAll(
    containers,
    trials.map(({ name }) => name),
  );
  const [began, starts] = [
    monotonic(),
    stagger(
      trials.map(({ plan }) => plan),
      SLOT_MS,
    ),
  ];
  await Promise.all(
    trials.map(({ round, arm, name, plan }, index) =>
      run.attempt('race', arm, round, async () => {
        const place = { start: began + (starts[index] as number), scratch: run.stage.folder };
        return periodicTrial(containers, await (victims.get(name) as Promise<Victim>), plan, place);
      }),
    ),
  );
}

async function measure(run: Run): Promise<void> {
  const containers = new Containers(run.stage);
  const workloads = Object.fromEntries(ARMS.map(({ name, settings }) => [name, { memory: 'core', ...settings }]));
  const defender = new Defender(run.stage, containers, workloads);
  await defender.ready();
  const rounds = Array.from({ length: TRIALS[run.form] }, (_, round) => round);
  while (rounds.length > 0) {
    const block = rounds.splice(0, BLOCK);
    for (const round of block) await signalRound(run, containers, defender, round);
    await periodicRounds(run, containers, block);
  }
}

export const race: Benchmark = { title: 'The race', lacks: victimsLack, measure, report: reportRace };
