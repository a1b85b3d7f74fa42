import { setTimeout as delay } from 'node:timers/promises';
import { monotonic } from '../../core/clock.js';
import type { Victim } from './victim.js';

/** How long after the alert the paper's unsequenced kill arrives. */
const UNSEQUENCED_KILL_MS = 3;
export const WIPE_DELAYS_MS = [0, 2, 5, 10, 20, 50];
export const CADENCES_S = [1, 2];

/** An arm in which the worker gets a signal. */
export interface Arm {
  /** Also its workload's name. */
  readonly name: string;
  readonly label: string;
  /** Its workload's settings. The memory method is the embedded reader unless they name another. */
  readonly settings?: { readonly release?: string; readonly memory?: string; readonly trap?: boolean };
  /** Whether the secret and the connection are to be recovered every time. */
  readonly target?: boolean;
  /** The paper's share of secrets recovered. */
  readonly paper?: string;
  /** Before the signal, which will come at `at`. */
  prepare?(victim: Victim, at: number): void;
  /** In place of the bare signal. */
  act?(victim: Victim, signal: () => void): unknown;
}

/** A timer alone can be a millisecond out, and spinning all the way would take a core from the worker. */
export async function until(time: number): Promise<void> {
  if (time - monotonic() > 1.5) await delay(time - monotonic() - 1);
  while (monotonic() < time);
}

const killLater: Arm['act'] = async (victim, signal) => {
  const at = monotonic() + UNSEQUENCED_KILL_MS;
  signal();
  await until(at);
  victim.kill();
};

/** As when the kernel enforces, and the alert tells of it afterwards. */
const killFirst: Arm['act'] = (victim, signal) => {
  victim.kill();
  signal();
};

const exitAtSignal: Arm['act'] = (victim, signal) => {
  signal();
  victim.exit();
};

export const WIPES: readonly Arm[] = WIPE_DELAYS_MS.map((ms) => ({
  name: `wipe-${ms}`,
  label: `Self-wipe after ${ms} ms`,
  prepare: (victim, at) => victim.wipeAt(at + ms),
}));

/** The victim has had the secret and has wiped it. A capture that finds it shows a leak, or a search that cannot miss. */
export const CONTROL: Arm = {
  name: 'control',
  label: 'Control: wiped beforehand',
  prepare: (victim) => victim.wipeAt(monotonic()),
};

export const UNSEQUENCED: Arm = { name: 'unsequenced', label: 'Unsequenced kill', paper: '0 of 200', act: killLater };

export const RELEASES: readonly Arm[] = [
  { name: 'capture-complete', label: '`capture-complete`', target: true },
  {
    name: 'capture-complete-criu',
    label: '`capture-complete`, CRIU',
    settings: { memory: 'criu' },
    target: true,
    paper: '200 of 200',
  },
  {
    name: 'durable-commit',
    label: '`durable-commit`',
    settings: { release: 'durable-commit' },
    target: true,
    paper: '1,000 of 1,000',
  },
  { name: 'kill-first', label: '`kill-first`', settings: { release: 'kill-first' }, target: true },
  { name: 'containment-priority', label: '`containment-priority`', settings: { release: 'containment-priority' } },
];

export const BYPASSES: readonly Arm[] = [
  { name: 'sigkill', label: 'Direct SIGKILL, trap off', paper: '0 of 1,000', act: killFirst },
  { name: 'sigkill-trap', label: 'Direct SIGKILL, trap on', settings: { trap: true }, target: true, act: killFirst },
  { name: 'exit', label: 'Self-exit, trap off', paper: '0 of 1,000', act: exitAtSignal },
  { name: 'exit-trap', label: 'Self-exit, trap on', settings: { trap: true }, target: true, act: exitAtSignal },
];

export const ARMS: readonly Arm[] = [UNSEQUENCED, ...RELEASES, ...BYPASSES, ...WIPES, CONTROL];

export const periodicName = (seconds: number): string => `snapshots-${seconds}s`;
