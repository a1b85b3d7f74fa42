import type { Attempts } from '../attempts.js';
import type { Attempt, Bars, Estimate, Finding, Lines, Table, Target, Values } from '../benchmark.js';
import { everyTime, inPercent, NOT_MEASURED, scaled, show, showCount, table } from '../findings.js';
import {
  ARMS,
  type Arm,
  BYPASSES,
  CADENCES_S,
  CONTROL,
  periodicName,
  RELEASES,
  UNSEQUENCED,
  WIPE_DELAYS_MS,
  WIPES,
} from './arms.js';

const PERIODIC: readonly Arm[] = CADENCES_S.map((seconds) => ({
  name: periodicName(seconds),
  label: `Snapshots every ${seconds} s`,
  paper: '200 of 200; connection 0 of 200',
}));
const COMPARED = [UNSEQUENCED, ...RELEASES, ...PERIODIC, ...BYPASSES];

/** With CRIU. Its release rules were tried on 256 MiB, and its comparison with snapshots on about 10 MB. */
const PAPER_COSTS: Readonly<Record<string, string>> = {
  'capture-complete-criu': '140 ms and 9.99 MB; at 256 MiB, 175 ms and 93.0% cut',
  'durable-commit': 'At 256 MiB, 1,344 ms and 98.1% cut',
  [periodicName(1)]: '450 ms old; 7.18 MB a minute, incremental',
  [periodicName(2)]: '570 ms old; 3.55 MB a minute, incremental',
};

type Of = (arm: Arm) => Attempts;

const kibibytes = (trials: Attempts, key: string): string => show(scaled(trials.median(key), 1 / 1024), 0);
const plain = ({ label }: Arm): string => label.replaceAll('`', '');

function recovery(of: Of): Table {
  return table(
    ['Arm', 'Secret', 'Connection', 'Signal to gone, ms', 'To `contained`, ms', "The paper's secret"],
    [...COMPARED, CONTROL].map((arm) => [
      arm.label,
      showCount(of(arm).count('secret')),
      showCount(of(arm).count('connection')),
      show(of(arm).median('goneMs'), 1),
      show(of(arm).median('containedMs'), 1),
      arm.paper ?? '',
    ]),
  );
}

function holds(of: Of): Table {
  const row = (arm: Arm, trials = of(arm)): string[] => {
    const inHold = trials.numbers('stepsInHold');
    return [
      arm.label,
      ...['frozenMs', 'holdMs', 'lastStepMs'].map((key) => show(trials.median(key), 1)),
      inHold.length > 0
        ? `${inHold.filter((steps) => steps > 0).length}; at most ${Math.max(...inHold)}`
        : NOT_MEASURED,
      show(scaled(trials.median('activityCut'), 100), 1),
      `${kibibytes(trials, 'capturedBytes')}; ${kibibytes(trials, 'storedBytes')}`,
      PAPER_COSTS[arm.name] ?? '',
    ];
  };
  const heading = ['Arm', 'Signal to frozen, ms', 'Hold, ms', 'Signal to last step, ms', 'Holds with steps'];
  return table(
    [...heading, 'Activity cut, %', 'Captured; stored, KiB', 'The paper'],
    [...RELEASES, ...BYPASSES].filter(({ target }) => target).map((arm) => row(arm)),
  );
}

function snapshots(of: Of): Table {
  return table(
    ['Arm', 'One snapshot, ms', "The last one's age, ms", 'One snapshot, KiB', 'A minute, MiB', 'The paper'],
    PERIODIC.map((arm, index) => [
      arm.label,
      show(of(arm).median('snapshotMs')),
      show(of(arm).median('snapshotAgeMs')),
      kibibytes(of(arm), 'snapshotBytes'),
      show(scaled(of(arm).median('snapshotBytes'), 60 / (CADENCES_S[index] as number) / 2 ** 20)),
      PAPER_COSTS[arm.name] ?? '',
    ]),
  );
}

/** A frozen process does not die until it is thawed, so a kill that the freeze has beaten is sequenced after all. */
function unsequenced(of: Of): Table {
  const beaten = ({ values: { frozenMs, goneMs } }: Attempt): boolean => Number(frozenMs) < Number(goneMs);
  const row = (label: string, trials: Attempts): string[] => [
    label,
    showCount(trials.count('secret')),
    show(trials.median('killedMs'), 1),
  ];
  return table(
    [UNSEQUENCED.label, 'Secret', 'Signal to SIGKILL, ms'],
    [
      row(
        'Gone before it was frozen',
        of(UNSEQUENCED).where((each) => !beaten(each)),
      ),
      row('Frozen first', of(UNSEQUENCED).where(beaten)),
    ],
  );
}

function wipes(of: Of): Table {
  return table(
    ['Arm', 'Secret', 'Connection', 'Signal to frozen, ms'],
    WIPES.map((arm) => [
      arm.label,
      showCount(of(arm).count('secret')),
      showCount(of(arm).count('connection')),
      show(of(arm).median('frozenMs'), 1),
    ]),
  );
}

function targets(of: Of): Target[] {
  const whole = (arm: Arm) => (values: Values) =>
    values.secret && values.connection && values.method === (arm.settings?.memory ?? 'core');
  return [
    ...ARMS.filter(({ target }) => target).map((arm) =>
      everyTime(`${arm.label}: secret and connection`, of(arm), whole(arm)),
    ),
    everyTime(
      'Control: a complete capture, with the secret nowhere in it',
      of(CONTROL),
      (got) => got.status === 'complete' && got.anywhere === false,
    ),
  ];
}

function plots(of: Of): (Bars | Lines)[] {
  const bars = (arm: Arm, estimate: Estimate | undefined, group?: string): Bars['bars'] =>
    estimate ? [{ label: plain(arm), group, ...estimate }] : [];
  const points = (key: string): Lines['lines'][number]['points'] =>
    WIPES.flatMap((arm, index) => {
      const share = inPercent(of(arm).count(key));
      return share ? { x: WIPE_DELAYS_MS[index] as number, ...share } : [];
    });
  return [
    {
      ...{ kind: 'bars', name: 'race-recovery', title: 'What each arm recovers', axis: 'Trials, %' },
      bars: COMPARED.flatMap((arm) => [
        ...bars(arm, inPercent(of(arm).count('secret')), 'Secret'),
        ...bars(arm, inPercent(of(arm).count('connection')), 'Connection'),
      ]),
    },
    {
      ...{ kind: 'bars', name: 'race-delay', title: 'Containment delay', axis: 'Signal to gone, ms' },
      bars: COMPARED.flatMap((arm) => bars(arm, of(arm).median('goneMs'))),
    },
    {
      ...{ kind: 'lines', name: 'race-wipe', title: 'A workload that wipes its secret' },
      x: { label: 'Signal to wipe, ms' },
      y: { label: 'Secret recovered, %' },
      lines: [{ label: 'Secret', points: points('secret') }],
    },
  ];
}

export function reportRace(attempts: Attempts): Finding[] {
  const of: Of = ({ name }) => attempts.of('race', name);
  return [recovery(of), unsequenced(of), holds(of), snapshots(of), wipes(of), ...targets(of), ...plots(of)];
}
