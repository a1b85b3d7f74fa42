import type { Attempts } from '../attempts.js';
import type { Finding, Table, Target } from '../benchmark.js';
import { atLeast, atMost, NOT_MEASURED, scaled, show, showNumber, table } from '../findings.js';
import { ENGINES, type EngineLabel, type Mode } from './gateways.js';
import { PART_NAMES } from './profile.js';

export const PEER = 'nginx and an OPA server';

const TIMES_THE_PEER: Record<EngineLabel, number> = { OPA: 4, Casbin: 4, Cedar: 2.5 };
const SUFFIXES: Record<Mode, string> = {
  written: '',
  unrecorded: ', recording off',
  asked: ', asked each time',
  synced: ', synced',
  targeted: ', 12% targeted',
};

export function armOf(engine: EngineLabel, mode: Mode): string {
  return engine + SUFFIXES[mode];
}

function loadTable(name: string, attempts: Attempts): Table {
  const peer = attempts.of(name, PEER);
  const arms = attempts.of(name).arms();
  return table(
    [`Under ${name}`, 'Requests/s', 'Times the peer', 'p99, ms', 'CPU, µs a request', 'Core busy, %'],
    arms.toSorted().map((label) => {
      const arm = attempts.of(name, label);
      const cells = [show(arm.median('rate')), show(arm.ratio(peer, 'rate'), 2), show(arm.median('p99'), 1)];
      return [label, ...cells, show(arm.median('cpu')), show(scaled(arm.median('busy'), 100))];
    }),
  );
}

function peerTargets(name: string, attempts: Attempts): Target[] {
  const peer = attempts.of(name, PEER);
  return ENGINES.flatMap((engine) => {
    const arm = attempts.of(name, engine);
    return [
      atLeast(
        `Throughput with ${engine} against the peer, under ${name}`,
        arm.ratio(peer, 'rate'),
        TIMES_THE_PEER[engine],
      ),
      atMost(`p99 with ${engine} against the peer, under ${name}`, arm.ratio(peer, 'p99'), 1),
    ];
  });
}

function ownTargets(series: Attempts): Target[] {
  const of = (engine: EngineLabel, mode: Mode): Attempts => series.where(({ arm }) => arm === armOf(engine, mode));
  const first = ENGINES.find((engine) => of(engine, 'synced').all.length > 0) ?? 'OPA';
  const recording = ENGINES.flatMap((engine) => {
    const [on, off] = [of(engine, 'written'), of(engine, 'unrecorded')];
    const lost = on.paired(off, 'rate', (mine, theirs) => 100 * (1 - mine / theirs));
    const cost = on.paired(off, 'cpu', (mine, theirs) => mine - theirs);
    return [
      atMost(`Throughput lost to recording with ${engine}, %`, lost, 5, 1),
      atMost(`CPU for recording with ${engine}, µs a request`, cost, 6, 1),
    ];
  });
  const written = of(first, 'written');
  return [
    ...recording,
    atLeast('Throughput of `synced` against `written`', of(first, 'synced').ratio(written, 'rate'), 0.8),
    atLeast('Throughput with 12% captured as targeted', of(first, 'targeted').ratio(written, 'rate'), 0.85),
    atMost('Bytes per decision at rest', written.median('stored'), 160, 0),
  ];
}

function profileTable(profiles: Attempts): Table {
  const percent = (share: unknown): string => (typeof share === 'number' ? showNumber(share * 100, 1) : NOT_MEASURED);
  return table(
    ["Share of the main thread's time, %", ...profiles.all.map(({ arm }) => arm)],
    PART_NAMES.map((part) => [part, ...profiles.all.map(({ values }) => percent(values[part]))]),
  );
}

export function reportRequests(attempts: Attempts): Finding[] {
  const loads = ['wrk', 'autocannon'].filter((name) => attempts.of(name).all.length > 0);
  const main = attempts.of(loads[0] ?? 'wrk');
  const lacking = attempts.of('lacks').arms();
  const bars = [PEER, ...ENGINES].flatMap((label) => {
    const rate = main.where(({ arm }) => arm === label).median('rate');
    return rate ? { ...rate, label, group: label === PEER ? 'Peer' : 'Custos' } : [];
  });
  return [
    ...(lacking.length > 0 ? [table(['Some arms were left out, for want of'], [[lacking.join(', ')]])] : []),
    ...loads.map((name) => loadTable(name, attempts)),
    profileTable(attempts.of('profile')),
    { kind: 'bars', name: 'requests', title: 'Throughput on one core', axis: 'Requests a second', bars },
    ...loads.flatMap((name) => peerTargets(name, attempts)),
    ...ownTargets(main),
  ];
}
