import { monotonic, now, parseTime, within } from '../../core/clock.js';
import type { Incident } from '../../recorder/incidents.js';
import type { Values } from '../benchmark.js';
import { type Arm, CONTROL, until } from './arms.js';
import type { Defender } from './defender.js';
import { isAnywhere, search } from './search.js';
import type { Victim } from './victim.js';

/** From the attack to the signal. The victim's pace is taken in this time. */
const LEAD_MS = 8;
/** Well past the default window, at whose end the guard kills. */
const DEATH_MS = 20_000;

/** One signal and what followed. Times are on the monotonic clock. */
export interface Course {
  readonly signalled: number;
  readonly gone: number;
}

export async function goneAt(victim: Victim, limitMs = DEATH_MS): Promise<number> {
  const gone = await within(limitMs, victim.gone);
  if (gone === undefined) throw new Error('the victim was never killed');
  return gone;
}

/** Until the victim is gone, this process does nothing but what the arm says. */
export async function play(
  arm: Omit<Arm, 'label'>,
  victim: Victim,
  defender: Defender,
  limitMs?: number,
): Promise<Course> {
  const signal = await defender.aim(arm.name);
  await victim.attack();
  const at = monotonic() + LEAD_MS;
  arm.prepare?.(victim, at);
  if (arm === CONTROL) await victim.wiped();
  await until(at);
  const signalled = monotonic();
  await (arm.act ? arm.act(victim, signal) : signal());
  return { signalled, gone: await goneAt(victim, limitMs) };
}

/** How much the victim got done from the signal on, against its own pace before it. */
function activity(steps: readonly number[], { signalled, gone }: Course): Values {
  const before = steps.filter((time) => time <= signalled);
  const pace = (before.length - 1) / ((before.at(-1) as number) - (before[0] as number));
  const after = steps.length - before.length;
  return {
    lastStepMs: Math.max(0, (steps.at(-1) ?? 0) - signalled),
    stepsAfterSignal: after,
    activityCut: before.length > 1 ? 1 - after / (pace * (gone - signalled)) : undefined,
  };
}

/** What the worker's records say, on the trial's clock. */
export function holdOf({ times }: Incident, { signalled }: Course, steps: readonly number[]): Values {
  const offset = now() - monotonic();
  const containedMs = times.contained && parseTime(times.contained) - offset - signalled;
  if (!times.held || !times.released) return { containedMs };
  const [held, released] = [parseTime(times.held) - offset, parseTime(times.released) - offset];
  return {
    containedMs,
    frozenMs: held - signalled,
    holdMs: released - held,
    stepsInHold: steps.filter((time) => time > held && time < released).length,
  };
}

/** The worker may fall back from CRIU, so what it used is read from what it left. */
export function methodIn(artifacts: readonly { readonly artifact: string }[]): string | undefined {
  if (artifacts.some(({ artifact }) => artifact === 'checkpoint.tar')) return 'criu';
  return artifacts.some(({ artifact }) => artifact.startsWith('core.')) ? 'core' : undefined;
}

/** Resolves once the worker has nothing left to do for it, so that its sealing cannot slow the next. */
export async function trial(arm: Arm, victim: Victim, defender: Defender): Promise<Values> {
  const course = await play(arm, victim, defender);
  const { signal, incidents } = await defender.account(arm.name);
  const artifacts = incidents.flatMap((incident) => defender.artifactsOf(incident));
  const recovered = await search(artifacts, victim);
  const anywhere = arm === CONTROL ? await isAnywhere(artifacts, victim.secret) : undefined;
  for (const incident of incidents) defender.discard(incident);
  const [first, steps, wiped] = [incidents[0], victim.steps(), await victim.wiped()];
  const sealed = incidents.flatMap((incident) => incident.sealed);
  return {
    ...recovered,
    anywhere,
    killedMs: victim.killed && victim.killed - course.signalled,
    goneMs: course.gone - course.signalled,
    wipedMs: wiped && wiped - course.signalled,
    ...activity(steps, course),
    ...(first && holdOf(first, course, steps)),
    capturedBytes: sealed.reduce((sum, { size }) => sum + size, 0),
    storedBytes: sealed.reduce((sum, { stored }) => sum + stored.size, 0),
    method: methodIn(artifacts),
    outcome: signal?.outcome,
    incidents: incidents.length,
    status: first?.status,
    missing: first?.missing.map(({ part, reason }) => `${part}: ${reason}`).join('; ') || undefined,
  };
}
